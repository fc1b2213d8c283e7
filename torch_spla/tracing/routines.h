// Routines on whole arrays. Each paragraph defines one, and may use those above it. A program gets
// only the paragraphs that it needs. Indices are held as floating-point numbers, like all values.

// out = a x, for an m-by-n matrix of constants with the strides `down` and `across`. Six rows at a
// time keep their sums in registers, and a band of columns at a time stays in the cache.
__attribute__((noinline))
static void matvec(Index m, Index n, const double *a, Index down, Index across, const V *x, V *out) {
  for (Index first = 0; first < n; first += 128) {
    Index width = n - first < 128 ? n - first : 128;
    for (Index i = 0; i < m; i += 6) {
      Index top = i + 6 > m ? m - 6 : i;  // the last block overlaps the one before
      const double *p = a + top * down + first * across;
      V s0 = all(0), s1 = s0, s2 = s0, s3 = s0, s4 = s0, s5 = s0;
      for (const V *v = x + first, *end = v + width; v < end; v++, p += across) {
        s0 += p[0] * *v, s1 += p[down] * *v, s2 += p[2 * down] * *v;
        s3 += p[3 * down] * *v, s4 += p[4 * down] * *v, s5 += p[5 * down] * *v;
      }
      V sums[] = {s0, s1, s2, s3, s4, s5};
      for (Index k = i; k < top + 6; k++) out[k] = first ? out[k] + sums[k - top] : sums[k - top];
    }
  }
}

// `logistic`, with float32 only for the parts below log 2. So the error is absolute, under 2e-7.
static void narrow_logistic(Index n, double bias, const V *x, V *out) {
  Pair decays[32];
  for (Index next = 0; next < n; next += 64) {
    Index first = next + 64 > n ? n - 64 : next;  // the last block overlaps the one before
    for (Index i = 0; i < 32; i++)
      decays[i] = pair_decay(__builtin_convertvector(((const Two *)(x + first))[i], Pair));
    for (Index i = 0, row = first; i < 32; i++, row += 2) {
      Pair e = decays[i], s = e / (2 + e), z = s * s, tail = e / (1 + e);
      Pair p = (0.400245952f + z * 0.279651577f) + z * z * 0.281577784f;
      p = s * ((2 + z * 0.666663216f) + z * z * p);
      auto finish = [&](Index at, Index l) __attribute__((always_inline)) {
        V a = x[at], log = widened(p, l), small = widened(tail, l);
        out[at] = (V)((Mask)a & (a > 0)) + log + bias;
        out[n + at] = a > 0 ? 1 - small : small;
      };
      finish(row, 0), finish(row + 1, 1);
    }
  }
}

// The softplus of n >= 64 values, then their sigmoid. Two short loops overlap their iterations
// better than one long one. `bias` lets a caller measure what float32's error does to the loss.
static void logistic(Index n, bool is_narrow, double bias, const V *x, V *out) {
  if (is_narrow) return narrow_logistic(n, bias, x, out);
  for (Index i = 0; i < n; i++) out[n + i] = decay(x[i]);
  for (Index i = 0; i < n; i++) {
    V a = x[i], e = out[n + i];
    out[i] = (V)((Mask)a & (a > 0)) + small_log1p(e);
    out[n + i] = (a > 0 ? all(1) : e) / (1 + e);
  }
}

// Lower Cholesky factors of n-by-n matrices. Gives NaN if a matrix is not positive definite.
static void cholesky(int batch, int n, const V *a, V *low) {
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
static void solve_lower(int batch, int n, int m, int unit, const V *low, const V *b, V *x) {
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

// Gaussian elimination with partial pivoting. Each result is n rows of factors and one of pivots.
static void lu_factor(int batch, int n, const V *a, V *lu) {
  for (; batch--; a += n * n, lu += n * n + n) {
    for (int i = 0; i < n * n; i++) lu[i] = a[i];
    for (int j = 0; j < n; j++) {
      for (int l = 0; l < LANES; l++) {
        int best = j;
        for (int i = j + 1; i < n; i++)
          if (__builtin_fabs(lu[i * n + j][l]) > __builtin_fabs(lu[best * n + j][l])) best = i;
        lu[n * n + j][l] = best + 1;
        for (int k = 0; k < n && best != j; k++) {
          auto kept = lu[j * n + k][l];
          lu[j * n + k][l] = lu[best * n + k][l];
          lu[best * n + k][l] = kept;
        }
      }
      V pivot = lu[j * n + j] == 0 ? all(1) : lu[j * n + j];
      for (int i = j + 1; i < n; i++) {
        V ratio = lu[i * n + j] /= pivot;
        for (int k = j + 1; k < n; k++) lu[i * n + k] -= ratio * lu[j * n + k];
      }
    }
  }
}

// The order of the rows after the swaps that LU pivots list, or its inverse.
static void permutation(int batch, int n, int inverse, const V *pivots, V *out) {
  for (; batch--; pivots += n, out += n) {
    for (int i = 0; i < n; i++) out[i] = all(i);
    for (int step = 0; step < n; step++)
      for (int l = 0, i = inverse ? n - 1 - step : step; l < LANES; l++) {
        int j = pivots[i][l] >= 1 && pivots[i][l] <= n ? (int)pivots[i][l] - 1 : i;
        auto kept = out[i][l];
        out[i][l] = out[j][l];
        out[j][l] = kept;
      }
  }
}

// Running sums, products or extremes along rows of length n.
template <V combine(V, V)>
static void cumulative(int batch, int n, const V *a, V *out) {
  for (; batch--; a += n, out += n) {
    out[0] = a[0];
    for (int i = 1; i < n; i++) out[i] = combine(out[i - 1], a[i]);
  }
}

// Shell's sort of each row's indices, with Knuth's gaps. Ties keep their order; NaN is largest.
static void argsort(int batch, int n, int descending, const V *a, V *out) {
  int widest = 1;
  while (widest < n / 3) widest = 3 * widest + 1;
  for (; batch--; a += n, out += n) {
    for (int i = 0; i < n; i++) out[i] = all(i);
    for (int l = 0; l < LANES; l++)
      for (int gap = widest; gap; gap /= 3)
        for (int i = gap; i < n; i++) {
          int moving = out[i][l], j = i;
          for (; j >= gap; j -= gap) {
            int other = out[j - gap][l];
            auto x = a[moving][l], y = a[other][l];
            bool tied = x == y || (x != x && y != y), less = x < y || y != y;
            if (tied ? other < moving : less == (bool)descending) break;
            out[j][l] = other;
          }
          out[j][l] = moving;
        }
  }
}

// out = x[positions], where x has n elements. A position out of range gives NaN.
static void take(int n, int count, const V *x, const V *positions, V *out) {
  for (int i = 0; i < count; i++)
    for (int l = 0; l < LANES; l++) {
      auto at = positions[i][l];
      out[i][l] = at >= 0 && at < n ? x[(int)at][l] : NOT_A_NUMBER;
    }
}

// out = x with the values put, or added, at the positions. A position out of range makes all NaN.
static void put(int n, int count, int add, const V *x, const V *positions, const V *values, V *out) {
  for (int i = 0; i < n; i++) out[i] = x[i];
  for (int l = 0; l < LANES; l++)
    for (int i = 0; i < count; i++) {
      auto at = positions[i][l];
      if (!(at >= 0 && at < n)) {
        for (int j = 0; j < n; j++) out[j][l] = NOT_A_NUMBER;
        break;
      }
      out[(int)at][l] = values[i][l] + (add ? out[(int)at][l] : 0);
    }
}
