"""The search for the posterior, on flat arrays."""

from .arguments import Floats
from .compiler import kernel


@kernel
def adapt_strides(
    strides: Floats, turns: Floats, slopes: Floats, found: Floats, settings: Floats
) -> None:
    """Shrink the strides that overshot on a steep slope, grow the others, and keep `found`."""
    shrink, grow, least, most = settings[0], settings[1], settings[2], settings[3]
    for i in range(strides.size):
        old, new, stride = slopes[i], found[i], strides[i]
        turned = (new * old < 0) & (stride * max(abs(new), abs(old)) > 1)
        strides[i] = min(max(stride * (shrink if turned else grow), least), most)
        turns[i] += turned
        slopes[i] = new
