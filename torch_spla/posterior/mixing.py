"""R-hat and effective sample sizes of stored draws, for all elements of a site at once.

The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (Bayesian Analysis,
2021), with the conventions of Stan and ArviZ. Arrays here are `[elements, chains, draws]`, in
NumPy, which avoids the cost of torch's thread pool on small arrays.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MIN_DRAWS = 4  # of a chain: each half needs a variance
_TAILS = (0.05, 0.95)
_CHUNK = 2**16  # numbers transformed at once, so that they stay in cache


class Mixing(NamedTuple):
    """Tensors of a site's shape, NaN where they cannot be estimated."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor


def from_draws(draws: Tensor) -> Mixing:
    """Rank-normalised, folded split R-hat, and bulk and tail ESS, of `draws[chains, draws, ...]`.

    They equal ArviZ's, except that one chain has an R-hat too: that of its two halves.
    """
    return Mixing(*_by_chunks(_rank_diagnostics, 3, draws))


def plain_ess(draws: Tensor) -> Tensor:
    """The ESS of the mean of `draws[chains, draws, ...]`, without ranks. NaN for a constant."""
    return _by_chunks(lambda x: [_ess(_halves(x).astype(float), constant=np.nan)], 1, draws)[0]


def by_element(draws: Tensor) -> np.ndarray:
    """`[chains, draws, elements]` as `[elements, chains, draws]`, in at least single precision."""
    wide = draws.detach().to("cpu", torch.promote_types(draws.dtype, torch.float32))
    return np.ascontiguousarray(wide.numpy().transpose(2, 0, 1))


def _by_chunks(
    estimate: Callable[[np.ndarray], list[np.ndarray]], outputs: int, draws: Tensor
) -> list[Tensor]:
    """Apply `estimate`, which gives `outputs` arrays, to a few elements at a time."""
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, math.prod(shape))
    estimates = np.full((outputs, flat.shape[2]), np.nan, np.float32)
    if length >= MIN_DRAWS and chains:
        width = max(1, _CHUNK // (chains * length))
        with np.errstate(all="ignore"):
            for start in range(0, flat.shape[2], width):
                x = by_element(flat[:, :, start : start + width])
                is_nan = np.isnan(x).any((1, 2))
                estimates[:, start : start + width] = np.where(is_nan, np.nan, estimate(x))
    return [torch.from_numpy(row).reshape(shape) for row in estimates]


def _rank_diagnostics(x: np.ndarray) -> list[np.ndarray]:
    """R-hat, bulk ESS and tail ESS."""
    halves = _halves(x)
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(np.abs(halves - median[:, None, None]))
    if x.size != halves.size:  # the quantiles count an odd chain's middle draw
        ordered = np.sort(x.reshape(len(x), -1))
    low, high = (_ess((halves <= _quantile(ordered, p)).astype(float)) for p in _TAILS)
    return [np.fmax(_r_hat(scores), _r_hat(folded)), _ess(scores), np.minimum(low, high)]


def _halves(x: np.ndarray) -> np.ndarray:
    """Split each chain in two. A chain of odd length loses its middle draw."""
    half = x.shape[2] // 2
    if x.shape[2] % 2:
        x = np.delete(x, half, axis=2)
    return x.reshape(len(x), -1, half)


def _quantile(ordered: np.ndarray, level: float) -> np.ndarray:
    position = ordered.shape[1] * level + (1 - level)  # counted from 1
    above, weight = int(position), position % 1
    pair = ordered[:, above - 1 : above + 1, None, None].astype(float)
    return (1 - weight) * pair[:, 0] + weight * pair[:, 1]


@functools.lru_cache(maxsize=1)
def _score_table(count: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, ..., count. Ties give half-integer ranks."""
    levels = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return torch.special.ndtri(torch.from_numpy(levels)).numpy()


def _argsort(rows: np.ndarray) -> np.ndarray:
    if rows.dtype != np.float32:
        return rows.argsort()
    # Sorting integers is faster than argsort, so the value and its index share one integer.
    bits = rows.view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)  # ordered as the floats are
    keys <<= 32
    keys |= np.arange(rows.shape[1])
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys


def _normal_scores(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised draws, and each element's draws in sorted order."""
    count = x[0].size
    order = _argsort(x.reshape(-1, count))
    order += np.arange(0, x.size, count)[:, None]
    ordered = x.take(order)
    is_new_value = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new_value[:, 1:])
    scores, table = np.empty(x.size), _score_table(count)
    if is_new_value.all():
        scores[order] = table[::2]
    else:  # equal draws share their average rank
        first = np.flatnonzero(is_new_value)
        lengths = np.diff(first, append=x.size)
        first -= first // count * count
        scores[order.ravel()] = table.take(2 * first + lengths - 1).repeat(lengths)
    return scores.reshape(x.shape), ordered


def _centred(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws about their chain's mean, and the variance of those means."""
    means = np.einsum("ecd->ec", x) / x.shape[2]
    return x - means[..., None], means.var(1, ddof=1)


def _r_hat(x: np.ndarray) -> np.ndarray:
    _, chains, length = x.shape
    centred, between = _centred(x)
    within = np.einsum("ecd,ecd->e", centred, centred) / (chains * (length - 1))
    return np.sqrt((length - 1) / length + between / within)


def _lagged_products(centred: np.ndarray) -> np.ndarray:
    """`[elements, lags]`: the sum of x[t] * x[t + lag] over chains and t."""
    elements, chains, length = centred.shape
    if length > min(2 * chains, 128):  # for many short chains, a matrix product is cheaper
        size = 16 * -(-2 * length // 16)  # a prime length would be slow
        spectrum = np.fft.rfft(centred, size).view(float)
        squares = np.einsum("ecf,ecf->ef", spectrum, spectrum)
        return np.fft.irfft(squares[:, ::2] + squares[:, 1::2], size)[:, :length]
    # Reshaping with rows one element longer turns the product's diagonals (the lags) into columns.
    padded = np.zeros((elements, length + 1, 2 * length))
    padded[:, :length, :length] = centred.transpose(0, 2, 1) @ centred
    skewed = padded.reshape(elements, -1)[:, : length * (2 * length + 1)]
    return skewed.reshape(elements, length, -1)[..., :length].sum(1)


def _ess(x: np.ndarray, constant: float | None = None) -> np.ndarray:
    """ESS by Geyer's (1992) initial monotone sequence estimator.

    An element that never changes gets `constant`, or by default its number of draws.
    """
    elements, chains, length = x.shape
    total = chains * length
    centred, between = _centred(x)
    covariance = _lagged_products(centred) / total
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + between[:, None])
    correlation[:, 0] = 1
    count = max(1, (length - 1) // 2)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    end = ends.argmax(1)
    kept = np.minimum.accumulate(pairs, 1).sum(1, where=np.arange(count) < end[:, None])
    # Adding the next even lag reduces the estimate's variance for antithetic chains.
    last_even, last_pair = even[np.arange(elements), end], pairs[np.arange(elements), end]
    autocorrelation_time = 2 * kept - 1 + np.where(last_pair < 0, last_even.clip(min=0), last_even)
    ess = total / autocorrelation_time.clip(min=1 / math.log10(total))
    is_constant = (x == x[:, :1, :1]).all((1, 2))
    return np.where(is_constant, total if constant is None else constant, ess)
