"""The models of `trend_filter` by single-site Metropolis within Gibbs, which has no step-size bias.

It shares no code with the library: it is the tests' reference, and a peer in the benchmarks.
"""

from collections import namedtuple

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

GAUSSIAN, POISSON, BINOMIAL = range(3)
_KINDS = {"gaussian": GAUSSIAN, "poisson": POISSON, "binomial": BINOMIAL}
_TARGET_ACCEPTANCE = 0.3  # the best rate for a bimodal proposal
_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

# `size` is a precision, an exposure or a number of trials, and 0 where y is unobserved.
_Data = namedtuple("_Data", "kind y size z centres spreads")
# The columns of the penalty's operator; for order 0, each node's neighbours.
_Penalty = namedtuple("_Penalty", "order starts indices values rank rows_of_z")
# `scales` is lam and sigma. `rows` is the operator times x, and `linear` is z times beta.
_State = namedtuple("_State", "x beta scales rows linear losses widths")


@_compiled
def _draw(bits):
    """SplitMix64: its next state, a step of 0.5 to 1.5 either way, and a uniform number."""
    bits += np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    step = (np.int64(mixed >> np.uint64(32)) + 0.5) / 2**31 - 1
    uniform = (np.int64(mixed & np.uint64(0xFFFFFFFF)) + 0.5) / 2**32
    return bits, step + np.copysign(0.5, step), uniform


@_compiled
def _loss(kind, y, size, eta):
    if kind == GAUSSIAN:
        return size * (eta - y) ** 2 / 2
    if size == 0:
        return 0.0
    if kind == POISSON:
        return size * np.exp(min(eta, 500.0)) - y * eta
    return size * (max(eta, 0.0) + np.log1p(np.exp(-abs(eta)))) - y * eta


@_compiled
def _sweep(data, penalty, state, bits, rate):
    kind, y, size = data.kind, data.y, data.size
    order, starts, indices, values = penalty[:4]
    x, _, scales, rows, linear, losses, widths = state
    lam, precision = scales[0], scales[1] ** -2
    for v in range(x.size):
        bits, step, uniform = _draw(bits)
        step *= widths[v]
        old, change = x[v], 0.0
        if order == 0:
            for k in range(starts[v], starts[v + 1]):
                gap = old - x[indices[k]]
                change += values[k] * (abs(gap + step) - abs(gap))
        else:
            for k in range(starts[v], starts[v + 1]):
                change += abs(rows[indices[k]] + step * values[k]) - abs(rows[indices[k]])
        loss = _loss(kind, y[v], size[v], old + step + linear[v])
        accepted = lam * change + precision * (loss - losses[v]) < -np.log(uniform)
        x[v], losses[v] = old + accepted * step, loss if accepted else losses[v]
        if order and accepted:
            for k in range(starts[v], starts[v + 1]):
                rows[indices[k]] += step * values[k]
        if rate:
            widths[v] *= 1 + rate * (accepted - _TARGET_ACCEPTANCE)
    return bits


@_compiled
def _move_beta(data, penalty, state, bits, rate):
    """Updates each coefficient alone, then jointly with x so that the likelihood is unchanged."""
    x, beta, scales, rows, linear, losses, widths = state
    proposed = np.empty_like(x)
    for j in range(beta.size):
        z, slot = data.z[j], x.size + 1 + 2 * j
        bits, step, uniform = _draw(bits)
        step *= widths[slot]
        for v in range(x.size):
            proposed[v] = _loss(data.kind, data.y[v], data.size[v], x[v] + linear[v] + step * z[v])
        accepted = (proposed - losses).sum() / scales[1] ** 2 < -np.log(uniform)
        widths[slot] *= 1 + rate * (accepted - _TARGET_ACCEPTANCE)
        if accepted:
            beta[j] += step
            linear += step * z
            losses[:] = proposed
        bits, step, uniform = _draw(bits)
        step *= widths[slot + 1]
        moved = rows - step * penalty.rows_of_z[j]
        accepted = scales[0] * (np.abs(moved).sum() - np.abs(rows).sum()) < -np.log(uniform)
        widths[slot + 1] *= 1 + rate * (accepted - _TARGET_ACCEPTANCE)
        if accepted:
            beta[j] += step
            linear += step * z
            x -= step * z
            rows[:] = moved
    return bits


@_compiled
def _move_sigma(data, state, prior, bits, rate):
    loss, count, slot = state.losses.sum(), np.count_nonzero(data.size), state.x.size
    for _ in range(3):
        bits, step, uniform = _draw(bits)
        old = np.log(state.scales[1])
        new = old + step * state.widths[slot]
        energy_change = loss * (np.exp(-2 * new) - np.exp(-2 * old)) + count * (new - old)
        energy_change += ((new - prior[0]) ** 2 - (old - prior[0]) ** 2) / (2 * prior[1] ** 2)
        accepted = energy_change < -np.log(uniform)
        state.widths[slot] *= 1 + rate * (accepted - _TARGET_ACCEPTANCE)
        if accepted:
            state.scales[1] = np.exp(new)
    return bits


@_compiled
def _advance(data, penalty, ends, weight, gamma, lognormal, state, start, sweeps, rate, seed):
    """The sums of `(x, beta, lam, sigma) - start`, and of its square. `rate` adapts the widths."""
    np.random.seed(seed)
    bits = np.uint64(np.random.randint(0, 2**62))
    x, beta, scales, rows, linear, losses, _ = state
    first, second = np.zeros(start.size), np.zeros(start.size)
    for v in range(x.size):
        losses[v] = _loss(data.kind, data.y[v], data.size[v], x[v] + linear[v])
    for _ in range(sweeps):
        bits = _sweep(data, penalty, state, bits, rate)
        if penalty.order == 0 and (beta.size or gamma.size):
            for k in range(rows.size):
                rows[k] = weight[k] * (x[ends[0, k]] - x[ends[1, k]])
        if beta.size:
            bits = _move_beta(data, penalty, state, bits, rate)
        if gamma.size:
            total = gamma[1] + np.abs(rows).sum()
            scales[0] = np.random.gamma(gamma[0] + penalty.rank, 1 / total)
        if lognormal.size:
            bits = _move_sigma(data, state, lognormal, bits, rate)
        shift = (data.centres / data.spreads * beta).sum()
        for v in range(x.size):
            offset = x[v] - shift - start[v]
            first[v] += offset
            second[v] += offset**2
        rest = np.concatenate((beta / data.spreads, scales)) - start[x.size :]
        first[x.size :] += rest
        second[x.size :] += rest**2
    return first, second


class Gibbs:
    """Takes the arguments of `trend_filter`, with `edges` as `[2, E]`, each edge once.

    A prior is a `Gamma` for lam and a `LogNormal` for sigma. A draw is one vector: x, beta, lam and
    sigma, of which `sites` has the slices that are random.
    """

    def __init__(
        self,
        edges,
        y,
        sigma=1.0,
        lam=1.0,
        edge_weight=None,
        *,
        likelihood="gaussian",
        exposure=1.0,
        trials=1.0,
        covariates=None,
        order=0,
    ):
        edges, y, kind = np.asarray(edges), np.asarray(y, dtype=float), _KINDS[likelihood]
        n, seen = y.size, ~np.isnan(y)
        weight = np.ones(edges.shape[1]) * (1 if edge_weight is None else np.asarray(edge_weight))
        gamma, lognormal = (
            _parameters(lam, "concentration", "rate"),
            _parameters(sigma, "loc", "scale"),
        )
        precision = 1.0 if lognormal.size else np.asarray(sigma, dtype=float) ** -2
        size = np.where(seen, np.asarray((precision, exposure, trials)[kind], dtype=float), 0.0)
        y = np.where(seen, y, 0.0)
        with np.errstate(divide="ignore"):
            x = (y, np.log((abs(y) + 0.5) / size), np.log((abs(y) + 0.5) / (abs(size - y) + 0.5)))
        x = np.where(size > 0, x[kind], x[kind][size > 0].mean())
        z = np.empty((0, n)) if covariates is None else np.asarray(covariates, dtype=float).T
        centres, spreads = z.mean(1), z.std(1)
        z = np.ascontiguousarray((z - centres[:, None]) / spreads[:, None])
        self.operator, penalty = _penalty(edges, weight, n, order, z)
        data = _Data(kind, y, size, z, centres, spreads)
        self.model = data, penalty, np.array(edges, np.uint32, order="C"), weight, gamma, lognormal
        lam = penalty.rank / np.abs(self.operator @ x).sum() if gamma.size else float(lam)
        sigma = np.exp(lognormal[0]) if lognormal.size else 1.0
        self.start = np.concatenate([x, np.zeros(len(z)), [lam, sigma]])
        self.widths = np.ones(n + 1 + 2 * len(z))
        lengths = {"x": n, "beta": len(z), "lam": 1, "sigma": 1}
        random = {"x": n, "beta": len(z), "lam": gamma.size, "sigma": lognormal.size}
        self.sites = {
            name: slice(end - length, end)
            for (name, length), end in zip(
                lengths.items(), np.cumsum([*lengths.values()]), strict=True
            )
            if random[name]
        }

    def new_state(self):
        """A state at the data, with the proposal widths of the last `tune`."""
        x, beta, scales = np.split(self.start.copy(), [self.sites["x"].stop, -2])
        linear, losses = np.zeros((2, x.size))
        return _State(x, beta, scales, self.operator @ x, linear, losses, self.widths.copy())

    def advance(self, state, sweeps, rng, rate=0.0):
        return _advance(*self.model, state, self.start, sweeps, rate, rng.integers(2**32))

    def tune(self, sweeps, rng):
        state = self.new_state()
        for rate in (0.5, 0.1, 0.03, 0.01):
            self.advance(state, sweeps // 4, rng, rate)
        self.widths = state.widths.copy()
        return state

    def moments(self, sweeps=100_000, seed=0):
        """The mean and the sd of each site."""
        rng = np.random.default_rng(seed)
        first, second = self.advance(self.tune(max(sweeps // 10, 400), rng), sweeps, rng)
        mean, variance = self.start + first / sweeps, second / sweeps - (first / sweeps) ** 2
        return {name: (mean[at], np.sqrt(variance[at])) for name, at in self.sites.items()}


def _parameters(prior, *names):
    return np.array([float(getattr(prior, name)) for name in names if hasattr(prior, "log_prob")])


def _penalty(edges, weight, n, order, z):
    where = np.tile(np.arange(len(weight)), 2), edges.ravel()
    d = scipy.sparse.csr_array((np.r_[weight, -weight], where), shape=(len(weight), n))
    half = scipy.sparse.coo_array((weight, tuple(edges)), shape=(n, n))
    operator, graph = d if order == 0 else d.T @ d if order == 1 else d @ d.T @ d, half + half.T
    columns = (operator if order else graph).tocsc()
    rank = n - connected_components(graph > 0)[0]
    starts, indices = columns.indptr.astype(np.uint32), columns.indices.astype(np.uint32)
    rows_of_z = np.ascontiguousarray((operator @ z.T).T)
    return operator, _Penalty(order, starts, indices, columns.data, rank, rows_of_z)


def exact_moments(edges, y, sigma, lam, weight=None, sweeps=100_000, seed=0):
    """Each node's mean and sd. `edges` is `[2, E]`, each edge once; NaN in `y` is unobserved."""
    return Gibbs(edges, y, sigma, lam, weight).moments(sweeps, seed)["x"]


def errors(mean, sd, reference_mean, reference_sd):
    """The mean error and the sd error: root mean squares over the nodes, in reference sds."""
    mean, sd = np.asarray(mean, dtype=float), np.asarray(sd, dtype=float)
    return (
        float(np.sqrt(np.mean(((mean - reference_mean) / reference_sd) ** 2))),
        float(np.sqrt(np.mean((sd / reference_sd - 1) ** 2))),
    )
