"""Detecting chains that have settled in different modes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .mixing import by_element


class _ModeTest(NamedTuple):
    """The settings of the test for separate modes."""

    min_draws: int = 16  # of a chain, to tell whether it is stationary
    min_r_hat: float = 1.01  # one stray chain of 32 gives a rank-normalised R-hat of only 1.09
    max_suspects: int = 32  # elements examined: those with the largest R-hat
    min_gap: float = 5.0  # between chains' means, in within-chain sds
    # The share of a stationary chain's variance between its quarters. A random walk has about 0.7.
    max_drift: float = 0.3


_TEST = _ModeTest()


def distance_between(draws: Tensor, r_hat: Tensor) -> float:
    """The widest gap between stationary chains, in within-chain sds, or 0 if they share a mode."""
    chains, length = draws.shape[:2]
    r_hats = r_hat.cpu().numpy().reshape(-1)
    suspects = np.flatnonzero(r_hats > _TEST.min_r_hat)
    if chains < 2 or length < _TEST.min_draws or not suspects.size:
        return 0.0
    if suspects.size > _TEST.max_suspects:
        suspects = suspects[
            r_hats[suspects].argpartition(-_TEST.max_suspects)[-_TEST.max_suspects :]
        ]
    flat = draws.reshape(chains, length, -1)[:, length % 4 :]
    if r_hats.size > _TEST.max_suspects:
        flat = flat[..., torch.from_numpy(suspects)]
    x = by_element(flat).astype(float)
    with np.errstate(all="ignore"):
        means = x.mean(2)
        x -= means[..., None]
        variances = np.einsum("ecd,ecd->ec", x, x) / x.shape[2]
        if not (np.ptp(means, axis=1) > _TEST.min_gap * np.sqrt(variances.min(1))).any():
            return 0.0
        moves = (x != x[..., :1]).any(2)  # a stuck chain does not count as a mode
        order = np.where(moves, means, np.inf).argsort(1)
        centres = np.take_along_axis(np.where(moves, means, np.nan), order, 1)
        sds = np.take_along_axis(np.sqrt(variances), order, 1)
        gaps = np.diff(centres) / ((sds[:, 1:] + sds[:, :-1]) / 2)
        drift = x.reshape(len(x), chains, 4, -1).mean(3).var(2) / variances
        stationary = np.take_along_axis(drift < _TEST.max_drift, order, 1)
        # Most chains must be stationary: among many drifting ones, two may look so by chance.
        mostly = stationary.sum(1, keepdims=True) > moves.sum(1, keepdims=True) / 2
        apart = (gaps > _TEST.min_gap) & stationary[:, 1:] & stationary[:, :-1] & mostly
        return float(gaps.max(where=apart, initial=0))
