"""The windows of warm-up, and whether chains have stopped drifting from one to the next."""

import numpy as np

from ..posterior.diagnostics import known, nearly_largest
from ..posterior.sums import Estimates

_FIRST_WINDOW = 7.5  # draws, in which a chain crosses the posterior three or four times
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
    noise_of = known(noise)
    typical = float(noise_of.mean())
    return bool(
        shift.mean() - typical * (1 + 3 / shift.size**0.5) < 0.3**2
        and nearly_largest(shift - 9 * noise_of) < 1
        and abs(ratio.mean()) < 0.2 + 3 * (2 * typical / shift.size) ** 0.5
    )
