"""Warm-up windows that grow, as Stan's do, and the test that chains have stopped drifting."""

import numpy as np

from ..posterior.diagnostics import known, nearly_largest
from ..posterior.sums import Estimates

_FIRST_WINDOW = 7.5  # draws, about three or four mixing times
_GROWTH = 1.25
_NUM_WINDOWS = 100  # the last is longer than any budget
WINDOWS = [int(_FIRST_WINDOW * _GROWTH**index) for index in range(_NUM_WINDOWS)]


def has_settled(before: Estimates, after: Estimates) -> bool:
    """True if the means moved by little more than their noise, and the variances held."""
    shift = known((after.mean - before.mean).square() / after.variance)
    noise = ((before.mean_squared_mcse + after.mean_squared_mcse) / after.variance).nan_to_num(0.1)
    ratio = known((after.variance / before.variance).log())
    if not shift.size:
        return True
    if shift.size != noise.numel() or not np.isfinite(ratio).all():
        return False
    each_noise = known(noise)
    typical = float(each_noise.mean())
    return bool(
        shift.mean() - typical * (1 + 3 / shift.size**0.5) < 0.3**2
        and nearly_largest(shift - 9 * each_noise) < 1
        and abs(ratio.mean()) < 0.2 + 3 * (2 * typical / shift.size) ** 0.5
    )
