"""Whether chains have settled in different modes."""

import numpy as np
import torch
from torch import Tensor

from .mixing import by_element

_MIN_DRAWS = 16  # of a chain, to tell that it is steady
_MIN_R_HAT = 1.01  # one stray chain of 32 gives a rank-normalised R-hat of only 1.09
_MAX_SUSPECTS = 32  # elements looked at
_MIN_GAP = 5.0  # in within-chain sds
_MAX_DRIFT = 0.3  # share of a chain's variance between its quarters; a random walk has about 0.7


def distance_between(draws: Tensor, r_hat: Tensor) -> float:
    """The widest gap between steady chains, in within-chain sds, or 0 if they share one mode."""
    chains, length = draws.shape[:2]
    r_hats = r_hat.cpu().numpy().reshape(-1)
    suspects = np.flatnonzero(r_hats > _MIN_R_HAT)
    if chains < 2 or length < _MIN_DRAWS or not suspects.size:
        return 0.0
    if suspects.size > _MAX_SUSPECTS:
        suspects = suspects[r_hats[suspects].argpartition(-_MAX_SUSPECTS)[-_MAX_SUSPECTS:]]
    flat = draws.reshape(chains, length, -1)[:, length % 4 :]
    if r_hats.size > _MAX_SUSPECTS:
        flat = flat[..., torch.from_numpy(suspects)]
    x = by_element(flat).astype(float)
    with np.errstate(all="ignore"):
        means = x.mean(2)
        x -= means[..., None]
        variances = np.einsum("ecd,ecd->ec", x, x) / x.shape[2]
        if not (np.ptp(means, axis=1) > _MIN_GAP * np.sqrt(variances.min(1))).any():
            return 0.0
        moves = (x != x[..., :1]).any(2)  # a chain that is stuck has found no mode
        order = np.where(moves, means, np.inf).argsort(1)
        centres = np.take_along_axis(np.where(moves, means, np.nan), order, 1)
        sds = np.take_along_axis(np.sqrt(variances), order, 1)
        gaps = np.diff(centres) / ((sds[:, 1:] + sds[:, :-1]) / 2)
        drift = x.reshape(len(x), chains, 4, -1).mean(3).var(2) / variances
        steady = np.take_along_axis(drift < _MAX_DRIFT, order, 1)
        # Among many wandering chains, two look steady by chance.
        mostly = steady.sum(1, keepdims=True) > moves.sum(1, keepdims=True) / 2
        apart = (gaps > _MIN_GAP) & steady[:, 1:] & steady[:, :-1] & mostly
        return float(gaps.max(where=apart, initial=0))
