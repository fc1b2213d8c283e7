// Types and functions for the generated code. A V is a SIMD vector with one double per chain.
#define LANES 4
#define INF __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define INLINE static inline __attribute__((always_inline))
#define EACH(formula) V out; for (int l = 0; l < LANES; l++) out[l] = formula; return out;
typedef double V __attribute__((vector_size(8 * LANES)));
typedef long long Index;
typedef decltype(V{} < V{}) Mask;
typedef unsigned long long Bits __attribute__((vector_size(8 * LANES)));

INLINE V all(double x) { return V{x, x, x, x}; }
INLINE V truth(Mask holds) { return (V)(holds & (Mask)all(1)); }
INLINE V v_abs(V x) { return (V)((Mask)x & ~(Mask)all(-0.0)); }
// These propagate NaN, as torch's do.
INLINE V v_max(V a, V b) { return (a > b) | (a != a) ? a : b; }
INLINE V v_min(V a, V b) { return (a < b) | (a != a) ? a : b; }
INLINE V v_sum(V a, V b) { return a + b; }
INLINE V v_prod(V a, V b) { return a * b; }
INLINE V v_sign(V x) { return truth(x > 0) - truth(x < 0); }

//FUNCTIONS

static inline V v_sigmoid(V x) { return 1 / (1 + v_exp(-x)); }
static inline V v_softplus(V x) { return v_max(x, all(0)) + v_log1p(v_exp(-v_abs(x))); }
