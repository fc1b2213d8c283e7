// Transitions of HMC around a model's compiled gradient. hmc.py has the same algorithm in torch.
// A block of chains runs all its transitions in turn. Its arrays are [elements, lanes].
// BOUNDED is defined as 1 for chains that bounce off bounds, and else as 0.
typedef long long Index;
typedef double V __attribute__((vector_size(32), aligned(8)));  // four chains
typedef void Gradient(Index, Index, Index, const void *, void *, const void *, const void *, void *);
#define FOR(i, n) for (Index i = 0; i < (n); i++)
#define INLINE static inline __attribute__((always_inline))

struct Job {  // as `_Job` in compiled_hmc.py, which gives the shapes
  Index size, chains, lanes, count, rank, is_dense, num_pieces, max_bounces;
  double overshoot, largest_kick;
  const Index *lengths;
  const float *velocities;
  const double *step_sizes, *thresholds, *diagonal, *left, *right, *pieces, *walls;
  double *state, *positions, *gradients, *statistics;
};

INLINE V all(double x) { return V{x, x, x, x}; }

// out += A in, where A has the entries a[i * row + k * column]. Four rows share each load of `in`.
static void multiply(Index rows, Index columns, const double *a, Index row, Index column,
                     Index width, const V *in, V *out) {
  FOR(w, width) for (Index i = 0; i < rows; i += 4) {
    Index last = rows - 1 - i;
    const double *entry = a + i * row;
    Index second = last > 0 ? row : 0, third = last > 1 ? 2 * row : 0, fourth = last > 2 ? 3 * row : 0;
    V a0 = {}, a1 = {}, a2 = {}, a3 = {};
    for (const V *z = in + w, *end = z + columns * width; z < end; z += width, entry += column) {
      a0 += *z * entry[0], a1 += *z * entry[second];
      a2 += *z * entry[third], a3 += *z * entry[fourth];
    }
    V *to = out + i * width + w;
    to[0] += a0;
    if (last > 0) to[width] += a1;
    if (last > 1) to[2 * width] += a2;
    if (last > 2) to[3 * width] += a3;
  }
}

// out += R in, or R' in. R is `left` if it is dense, and else diag(diagonal) + left right'.
static void add_root_times(const Job &job, bool transposed, const V *in, V *out, V *spare) {
  Index size = job.size, rank = job.rank, width = job.lanes / 4;
  if (job.is_dense)
    return multiply(size, size, job.left, transposed ? 1 : size, transposed ? size : 1, width, in, out);
  FOR(i, size) FOR(w, width) out[i * width + w] += in[i * width + w] * job.diagonal[i];
  if (!rank) return;
  FOR(k, rank * width) spare[k] = V{};
  multiply(rank, size, transposed ? job.left : job.right, 1, rank, width, in, spare);
  multiply(size, rank, transposed ? job.right : job.left, rank, 1, width, spare, out);
}

// `point` holds x, the force, the loss's gradient and the potential. This sets the last three.
static void evaluate(const Job &job, void *const *model, V *point) {
  Index width = job.lanes / 4, n = job.size * width;
  V *force = point + n, *gradient = force + n, *energy = gradient + n;
  ((Gradient *)model[0])(0, job.lanes, job.lanes, point, gradient, model[1], model[2], model[3]);
  FOR(i, n) force[i] = gradient[i];
  // A piece is: element, center, 1 / half-width of its rounded kink, L1 strength, precision.
  for (const double *p = job.pieces; p < job.pieces + 5 * job.num_pieces; p += 5) FOR(w, width) {
    Index i = (Index)p[0] * width + w;
    V z = point[i] - p[1], u = z * p[2];
    u = u > 1 ? all(1) : u < -1 ? all(-1) : u;
    force[i] += p[3] * u * (1 + job.overshoot * (1 - u * u)) + p[4] * z;
    energy[w] += p[3] * (z < 0 ? -z : z) + p[4] * z * z / 2;
  }
  FOR(i, n) force[i] = force[i] - force[i] == 0 ? force[i] : V{};  // 0 where it is not finite
}

#if BOUNDED
// The rows of `job.walls`, each of `size` numbers. The covariance takes `size` rows.
enum { LOWER, UPPER, LOWEST_STORED, HIGHEST_STORED, GRAVITY, ACCELERATION, COVARIANCE };

// When speed t + pull t^2 / 2 first rises through `gap`; NaN or infinite if never.
INLINE double time_to_wall(double gap, double speed, double pull) {
  gap = gap > 0 ? gap : 0;
  double impact = __builtin_sqrt(speed * speed + 2 * pull * gap);
  return speed > 0 ? 2 * gap / (speed + impact) : pull > 0 ? (impact - speed) / pull : __builtin_inf();
}

// The drift of one chain, as in kernels/cpu/loops/bounce.py. `velocity` is R `move`, and these and
// `x` are `lanes` apart. Returns 1 if the chain had to stay and turn round.
static double bounce(const Job &job, double squared, double *x, double *move, const double *velocity,
                     double *y) {
  Index size = job.size, lanes = job.lanes, bounces = 0;
  double *u = y + size, *impulse = u + size, left = 1;
  auto wall = [&](Index row) { return job.walls + row * size; };
  const double *lower = wall(LOWER), *upper = wall(UPPER), *pull = wall(ACCELERATION);
  FOR(i, size) y[i] = x[i * lanes], u[i] = velocity[i * lanes], impulse[i] = 0;
  for (; bounces <= job.max_bounces; bounces++) {
    double time = left;
    Index face = -1;
    FOR(i, size) {
      double a = squared * pull[i], straight = y[i] + time * u[i], bent = straight + time * time / 2 * a, hit;
      if ((straight < lower[i]) | (bent < lower[i]) && (hit = time_to_wall(y[i] - lower[i], -u[i], -a)) < time)
        time = hit, face = i;
      if ((straight > upper[i]) | (bent > upper[i]) && (hit = time_to_wall(upper[i] - y[i], u[i], a)) < time)
        time = hit, face = i;
    }
    FOR(i, size) y[i] += time * (u[i] + time / 2 * squared * pull[i]), u[i] += time * squared * pull[i];
    left -= time;
    if (face < 0) break;
    const double *covariance = wall(COVARIANCE + face);
    double kick = -2 * u[face] / covariance[face];
    FOR(i, size) u[i] += kick * covariance[i];
    impulse[face] += kick;
  }
  bool has_arrived = bounces <= job.max_bounces;
  FOR(i, size) has_arrived &= y[i] - y[i] == 0;
  if (!has_arrived) {
    FOR(i, size) move[i * lanes] *= -1;
    return 1;
  }
  FOR(i, size) {
    double low = wall(LOWEST_STORED)[i], high = wall(HIGHEST_STORED)[i];
    x[i * lanes] = y[i] < low ? low : y[i] > high ? high : y[i];
    move[i * lanes] += squared * wall(GRAVITY)[i];
    if (impulse[i] != 0) FOR(j, size) move[j * lanes] += impulse[i] * job.left[i * size + j];
  }
  return 0;
}
#endif

// A whitened force without the part that the drift integrates, and clipped, as `Hamiltonian.kick`.
INLINE V kick_of(const Job &job, V force, Index element, V step) {
#if BOUNDED
  V kick = force + job.walls[GRAVITY * job.size + element], most = job.largest_kick / (step * step);
  return kick > most ? most : kick < -most ? -most : kick;
#endif
  return force;
}

// Copy `rows` rows of a block from or to an array whose rows are `stride` apart.
static void gather(const double *from, Index rows, Index stride, Index used, Index lanes, V *to) {
  FOR(i, rows) FOR(l, lanes) ((double *)to)[i * lanes + l] = from[i * stride + (l < used ? l : 0)];
}
static void scatter(const V *from, Index rows, Index stride, Index used, Index lanes, double *to) {
  FOR(i, rows) FOR(l, used) to[i * stride + l] = ((const double *)from)[i * lanes + l];
}

extern "C" void run(Index start, Index stop, const Job *given, void *const *model, V *memory) {
  const Job &job = *given;
  Index size = job.size, chains = job.chains, lanes = job.lanes, width = lanes / 4, n = size * width;
  Index whole = 4 * n + width;  // a point, followed by its whitened force
  V *now = memory, *end = now + whole, *move = end + whole, *kick = end + 3 * n + width;
  V *step = move + n, *threshold = step + width, *sums = threshold + width, *spare = sums + 5 * width;
  V *error = sums, *kinetic = error + width, *gaussian = kinetic + width, *level = gaussian + width;
  double *reversed = (double *)(level + width);
  for (Index first = start; first < stop; first += lanes) {
    Index used = stop - first < lanes ? stop - first : lanes;
    gather(job.state + first, 3 * size + 1, chains, used, lanes, now);
    FOR(i, n) now[3 * n + width + i] = V{};
    add_root_times(job, true, now + n, now + 3 * n + width, spare);
    FOR(t, job.count) {
      gather(job.step_sizes + t * chains + first, 1, 0, used, lanes, step);
      gather(job.thresholds + t * chains + first, 1, 0, used, lanes, threshold);
      const float *velocity = job.velocities + t * size * chains + first;
      FOR(i, size) FOR(l, lanes) ((double *)move)[i * lanes + l] = velocity[i * chains + (l < used ? l : 0)];
      FOR(i, 5 * width) sums[i] = V{};
      FOR(i, size) FOR(w, width) {
        Index k = i * width + w;
        V force = kick_of(job, now[3 * n + width + k], i, step[w]);
        kinetic[w] -= move[k] * move[k], gaussian[w] -= force * force;
        end[k] = now[k], move[k] = step[w] * (move[k] - step[w] * force / 2);
      }
      for (Index left = job.lengths[t]; left--;) {
#if BOUNDED
        FOR(i, n) kick[i] = V{};
        add_root_times(job, false, move, kick, spare);
        FOR(l, lanes) {
          double h = ((double *)step)[l], *x = (double *)end + l, *velocity = (double *)kick + l;
          reversed[l] += bounce(job, h * h, x, (double *)move + l, velocity, (double *)spare) / job.lengths[t];
        }
#else
        add_root_times(job, false, move, end, spare);
#endif
        evaluate(job, model, end);
        FOR(i, n) kick[i] = V{};
        add_root_times(job, true, end + n, kick, spare);
        FOR(w, width) {
          V squared = step[w] * step[w] * (left ? 1 : 0.5);
          FOR(i, size) move[i * width + w] -= squared * kick_of(job, kick[i * width + w], i, step[w]);
        }
      }
      FOR(w, width) {
        V speed = {};
        FOR(i, size) {  // x * 0 is NaN where a chain has overflowed
          Index k = i * width + w;
          V force = kick_of(job, kick[k], i, step[w]);
          speed += move[k] * move[k], gaussian[w] += force * force, error[w] += end[k] * 0;
        }
        kinetic[w] = (kinetic[w] + speed / (step[w] * step[w])) / 2;
        gaussian[w] *= step[w] * step[w] / 8;
        error[w] += end[3 * n + w] - now[3 * n + w] + kinetic[w];
        error[w] = error[w] - error[w] == 0 ? error[w] : all(__builtin_inf());
        auto is_accepted = error[w] < threshold[w];
        for (Index k = w; k < whole; k += width) now[k] = is_accepted ? end[k] : now[k];
        level[w] = now[3 * n + w];
      }
      Index stride = job.count * chains, at = t * chains + first;
      scatter(now, size, stride, used, lanes, job.positions + at);
      scatter(now + 2 * n, size, stride, used, lanes, job.gradients + at);
      scatter(sums, 5, stride, used, lanes, job.statistics + at);
    }
    scatter(now, 3 * size + 1, chains, used, lanes, job.state + first);
  }
}
