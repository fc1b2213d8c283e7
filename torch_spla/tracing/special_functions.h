// Elementwise functions beyond the C library's. Each paragraph defines one, and may use those above
// it. A program gets only the paragraphs that it needs. DLMF is NIST's library of formulas.

// exp(-|x|) = 2^k exp(r), with a Chebyshev fit for |r| <= log(2) / 2. Gives 0 below 1e-307.
INLINE V decay(V x) {
  V a = v_abs(x), shifted = 6755399441055744.0 - a * 1.4426950408889634;
  V k = shifted - 6755399441055744.0;  // adding 1.5 * 2^52 has rounded it, into the lowest bits
  V r = (k * -0.6931471803691238 - a) - k * 1.9082149292705877e-10, r2 = r * r, r4 = r2 * r2;
  V p0 = 1.0 + r * 0.5000000000000006;
  V p1 = 0.1666666666666667 + r * 0.041666666666573086;
  V p2 = 0.008333333333326136 + r * 0.0013888888932508548;
  V p3 = 0.00019841269874815834 + r * 2.4801504321690158e-05;
  V p4 = 2.7557255406285044e-06 + r * 2.7626367775723217e-07;
  V p = (p0 + r2 * p1) + r4 * (p2 + r2 * p3) + r4 * r4 * (p4 + r2 * 2.5105214474751413e-08);
  V power = (V)(((Bits)shifted << 52) + (Bits)all(1));
  return (V)((Mask)(power + power * r * p) & ~(a > 707));
}

// log(1 + x) for x in [0, 1], as 2 atanh(x / (2 + x)), with a Chebyshev fit.
INLINE V small_log1p(V x) {
  V s = x / (2 + x), z = s * s, z2 = z * z, z4 = z2 * z2;
  V p0 = 2.0 + z * 0.6666666666668257;
  V p1 = 0.399999999952876 + z * 0.2857142911165716;
  V p2 = 0.22222190861346283 + z * 0.1818285980047391;
  V p3 = 0.15363676248891633 + z * 0.13591305485579894;
  V p4 = 0.09880789048764786 + z * 0.17780763826113302;
  return s * ((p0 + z2 * p1) + z4 * (p2 + z2 * p3) + z4 * z4 * p4);
}

// `decay` for two vectors in float32, which fill one register. Gives 0 below 2e-38.
typedef double Two __attribute__((vector_size(16 * LANES), aligned(8 * LANES), may_alias));
typedef float Pair __attribute__((vector_size(8 * LANES)));
typedef unsigned PairBits __attribute__((vector_size(8 * LANES)));
INLINE Pair pair_decay(Pair x) {
  Pair a = (Pair)((PairBits)x & 0x7fffffff), shifted = 12582912.f - a * 1.44269504f;
  Pair k = shifted - 12582912.f, r = (k * -0.693359375f - a) + k * 2.12194440e-4f, r2 = r * r;
  Pair p = (1 + r * 0.5f) + r2 * (0.166665052f + r * 0.0416664649f);
  p += r2 * r2 * (0.00836915396f + r * 0.00139336479f);
  Pair power = (Pair)(((PairBits)shifted << 23) + 0x3f800000);
  return (Pair)((PairBits)(power + power * (r * p)) & ~(PairBits)(a > 87));
}

// The first or the second vector of a pair.
INLINE V widened(Pair x, int second) {
#if defined(__AVX2__) && !defined(__clang__)  // GCC would convert two numbers at a time
  typedef float Half __attribute__((vector_size(4 * LANES)));
  Half half = second ? __builtin_ia32_vextractf128_ps256(x, 1) : Half{x[0], x[1], x[2], x[3]};
  return __builtin_ia32_cvtps2pd256(half);
#else
  EACH(x[second * LANES + l])
#endif
}

static V v_copysign(V a, V b) { EACH(__builtin_copysign(a[l], b[l])) }

// Python's a // b, which is not floor(a / b) where that quotient rounds up to an integer.
static V v_floor_divide(V a, V b) {
  V rest = v_fmod(a, b);
  return b == 0 ? a / b : v_nearbyint((a - rest) / b) - truth((rest != 0) & ((rest < 0) ^ (b < 0)));
}

// Python's %. It starts from fmod, which is exact however large a is.
static V v_remainder(V a, V b) {
  V rest = v_fmod(a, b);
  return (rest != 0) & ((rest < 0) ^ (b < 0)) ? rest + b : rest;
}

static V v_logaddexp(V a, V b) {
  return (v_abs(a) == all(INF)) & (a == b) ? a : v_max(a, b) + v_log1p(v_exp(-v_abs(a - b)));
}

static V mish_slope(V x) {
  V t = v_tanh(v_softplus(x));
  return t + x * v_sigmoid(x) * (1 - t * t);
}

// The tanh form of GELU (Hendrycks and Gimpel, 2016) is x times the sigmoid of this.
static V gelu_logit(V x) { return all(1.5957691216057308) * x * (1 + all(0.044715) * x * x); }

static V gelu_tanh_slope(V x) {
  V s = v_sigmoid(gelu_logit(x));
  return s + x * s * (1 - s) * all(1.5957691216057308) * (1 + all(3 * 0.044715) * x * x);
}

// Uses the reflection formula below 0, the recurrence up to 10, and then the asymptotic series.
static double digamma(double x) {
  const double pi = 3.14159265358979323846;
  double sum = 0, fraction = x - __builtin_trunc(x);
  if (x < 0) { sum = fraction ? -pi / __builtin_tan(pi * fraction) : NOT_A_NUMBER; x = 1 - x; }
  for (; x < 10; x++) sum -= 1 / x;
  double r = 1 / (x * x);
  double series = r * (1. / 12 - r * (1. / 120 - r * (1. / 252 - r * (1. / 240 - r / 132))));
  return sum + __builtin_log(x) - 0.5 / x - series;
}

static V v_digamma(V x) { EACH(digamma(x[l])) }

// Hurwitz's zeta function, by the Euler-Maclaurin formula (DLMF 25.11.5 and 25.11.43).
static double zeta(double s, double q) {
  const double bernoulli[] = {1. / 6, -1. / 30, 1. / 42, -1. / 30, 5. / 66, -691. / 2730, 7. / 6};
  if (s == 1 || (s > 1 && q <= 0 && q == __builtin_floor(q))) return INF;
  if (!(s > 1 && q > -1e6) || (q < 0 && s != __builtin_floor(s))) return NOT_A_NUMBER;
  if (q == INF) return NOT_A_NUMBER;  // as in torch
  double sum = 0;
  for (int i = 0; i < 10 || q < 10; i++) sum += __builtin_pow(q++, -s);
  double power = __builtin_pow(q, -s), term = power * s / (2 * q);
  sum += __builtin_pow(q, 1 - s) / (s - 1) + power / 2;
  for (int k = 1; k <= 7 && term; k++) {
    sum += bernoulli[k - 1] * term;
    term *= (s + 2 * k - 1) * (s + 2 * k) / (q * q * (2 * k + 1) * (2 * k + 2));
  }
  return sum;
}

static V v_zeta(V s, V q) { EACH(zeta(s[l], q[l])) }

// By the same three steps as digamma.
static double trigamma(double x) {
  const double pi = 3.14159265358979323846;
  if (x < 0) return __builtin_pow(pi / __builtin_sin(pi * x), 2) - trigamma(1 - x);
  double sum = 0;
  for (; x < 10; x++) sum += 1 / (x * x);
  double r = 1 / (x * x);
  double series = r * (1. / 6 - r * (1. / 30 - r * (1. / 42 - r * (1. / 30 - r * 5 / 66))));
  return sum + (1 + 0.5 / x + series) / x;
}

static V v_trigamma(V x) { EACH(trigamma(x[l])) }

static V v_ndtr(V x) { return v_erfc(x * all(-0.7071067811865476)) / 2; }

// exp(x^2) erfc(x). From 9 on, by the asymptotic series (DLMF 7.12.1).
static V v_erfcx(V x) {
  V r = 1 / (2 * x * x), series = all(1), near = v_min(x, all(9));
  for (int k = 27; k > 0; k -= 2) series = 1 - all(k) * r * series;
  return x < 9 ? v_exp(near * near) * v_erfc(near) : series * all(0.5641895835477563) / x;
}

static V v_log_ndtr(V x) {
  V t = x * all(0.7071067811865476);
  return x < -1 ? v_log(v_erfcx(v_abs(t)) / 2) - t * t : v_log1p(-v_erfc(t) / 2);
}

// The normal quantile of p <= 1/4, by Newton's method on the log of the distribution function.
static V tail_quantile(V p) {
  V target = v_log(p), x = -v_sqrt(-2 * target);
  for (int i = 0; i < 6; i++) {
    V scaled = v_erfcx(x * all(-0.7071067811865476));
    x -= (v_log(scaled / 2) - x * x / 2 - target) * scaled * all(1.2533141373155003);
  }
  return p == 0 ? all(-INF) : x;
}

// The inverse of erf for |y| <= 1/2, by Newton's method.
static V central_erfinv(V y) {
  V x = all(0);
  for (int i = 0; i < 5; i++) x -= (v_erf(x) - y) * v_exp(x * x) * all(0.886226925452758);
  return x;
}

static V v_erfinv(V y) {
  V tail = v_sign(y) * tail_quantile((1 - v_abs(y)) / 2) * all(-0.7071067811865476);
  return 2 * v_abs(y) < 1 ? central_erfinv(y) : tail;
}

static V v_ndtri(V p) {
  V y = 2 * p - 1, tail = -v_sign(y) * tail_quantile(v_min(p, 1 - p));
  return 2 * v_abs(y) < 1 ? central_erfinv(y) * all(1.4142135623730951) : tail;
}

// exp(-x) I(x) of order 0 or 1, for x >= 0, by its two series (DLMF 10.25.2 and 10.40.1).
static double scaled_bessel(int order, double x) {
  double sum = 1, term = 1;
  if (x < 20) {
    for (int k = 1; term > 1e-17 * sum; k++) sum += term *= x * x / (4 * k * (k + order));
    return sum * __builtin_exp(-x) * (order ? x / 2 : 1);
  }
  for (int k = 1; k < 25; k++) sum += term *= ((2 * k - 1) * (2 * k - 1) - 4 * order) / (8 * k * x);
  return sum * 0.3989422804014327 / __builtin_sqrt(x);
}

static V v_i0e(V x) { EACH(scaled_bessel(0, __builtin_fabs(x[l]))) }

static V v_i1e(V x) { EACH(__builtin_copysign(scaled_bessel(1, __builtin_fabs(x[l])), x[l])) }

// The regularised incomplete gamma function, by the series of the lower one (DLMF 8.7.1) or the
// continued fraction of the upper one (DLMF 8.9.2), in Lentz's form. NaN if neither converges.
static double incomplete_gamma(double a, double x, bool upper) {
  if (!(a >= 0 && x >= 0) || (a == x && (a == 0 || a == INF))) return NOT_A_NUMBER;
  if (x == 0 || a == INF) return upper;
  if (a == 0 || x == INF) return !upper;
  double front = __builtin_exp(a * __builtin_log(x) - x - __builtin_lgamma(a));
  double term = 1 / a, sum = term, b = x + 1 - a, c = INF, d = 1 / b, fraction = d;
  for (double k = 1; k < 1e5; k++)
    if (x < a + 1) {
      sum += term *= x / (a + k);
      if (term < 1e-17 * sum) return upper ? 1 - front * sum : front * sum;
    } else {
      b += 2;
      d = 1 / (b + k * (a - k) * d);
      c = b + k * (a - k) / c;
      fraction *= c * d;
      if (__builtin_fabs(c * d - 1) < 1e-15) return upper ? front * fraction : 1 - front * fraction;
    }
  return NOT_A_NUMBER;
}

static V v_incomplete_gamma(V a, V x, bool upper) { EACH(incomplete_gamma(a[l], x[l], upper)) }
