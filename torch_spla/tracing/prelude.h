// Types and functions for the generated code. A V is a SIMD vector with one double per chain.
#define LANES 4
#define INF __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define INLINE static inline __attribute__((always_inline))
#define EACH(formula) V out; for (int l = 0; l < LANES; l++) out[l] = formula; return out;
typedef double V __attribute__((vector_size(8 * LANES)));
typedef long long Index;
typedef decltype(V{} < V{}) Mask;

INLINE V all(double x) { return V{x, x, x, x}; }
INLINE V truth(Mask holds) { return (V)(holds & (Mask)all(1)); }
INLINE V v_abs(V x) { return (V)((Mask)x & ~(Mask)all(-0.0)); }
// These propagate NaN, as torch's do.
INLINE V v_max(V a, V b) { return (a > b) | (a != a) ? a : b; }
INLINE V v_min(V a, V b) { return (a < b) | (a != a) ? a : b; }
INLINE V v_sum(V a, V b) { return a + b; }

//FUNCTIONS

static inline V v_sigmoid(V x) { return 1 / (1 + v_exp(-x)); }
static inline V v_softplus(V x) { return v_max(x, all(0)) + v_log1p(v_exp(-v_abs(x))); }

// Uses the reflection formula below 0, the recurrence up to 10, and then the asymptotic series.
static inline double digamma(double x) {
  const double pi = 3.14159265358979323846;
  double sum = 0;
  if (x < 0) { sum = -pi / __builtin_tan(pi * x); x = 1 - x; }
  for (; x < 10; x++) sum -= 1 / x;
  double r = 1 / (x * x);
  double series = r * (1. / 12 - r * (1. / 120 - r * (1. / 252 - r * (1. / 240 - r / 132))));
  return sum + __builtin_log(x) - 0.5 / x - series;
}
static inline V v_digamma(V x) { EACH(digamma(x[l])) }

// Lower Cholesky factors of n-by-n matrices. Gives NaN if a matrix is not positive definite.
static inline void cholesky(int batch, int n, const V *a, V *low) {
  for (; batch--; a += n * n, low += n * n)
    for (int j = 0; j < n; j++) {
      V inverse = all(0);
      for (int i = 0; i < j; i++) low[i * n + j] = all(0);
      for (int i = j; i < n; i++) {
        V rest = a[i * n + j];
        for (int k = 0; k < j; k++) rest -= low[i * n + k] * low[j * n + k];
        if (i == j) inverse = 1 / v_sqrt(rest);
        low[i * n + j] = rest * inverse;
      }
    }
}

// Solves low x = b by forward substitution. b has m columns; `unit` assumes a unit diagonal.
static inline void solve_lower(int batch, int n, int m, int unit, const V *low, const V *b, V *x) {
  for (; batch--; low += n * n, b += n * m, x += n * m)
    for (int i = 0; i < n; i++) {
      V inverse = unit ? all(1) : 1 / low[i * n + i];
      for (int j = 0; j < m; j++) {
        V rest = b[i * m + j];
        for (int k = 0; k < i; k++) rest -= low[i * n + k] * x[k * m + j];
        x[i * m + j] = rest * inverse;
      }
    }
}

// Cumulative sums, or products, along rows of length n.
static inline void cumulative(int batch, int n, int multiply, const V *a, V *out) {
  for (; batch--; a += n, out += n) {
    out[0] = a[0];
    for (int i = 1; i < n; i++) out[i] = multiply ? out[i - 1] * a[i] : out[i - 1] + a[i];
  }
}
