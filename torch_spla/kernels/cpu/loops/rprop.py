"""The step-size update of Rprop (Riedmiller and Braun, 1993), on flat arrays."""

from .arguments import Floats
from .compiler import kernel


@kernel
def adapt_step_sizes(
    step_sizes: Floats, reversals: Floats, previous: Floats, gradient: Floats, settings: Floats
) -> None:
    """Shrink the steps across which a steep gradient changed sign, and grow the others.

    Also counts those `reversals`, and copies `gradient` to `previous`.
    """
    shrink, grow, smallest, largest = settings[0], settings[1], settings[2], settings[3]
    for i in range(step_sizes.size):
        old, new, step = previous[i], gradient[i], step_sizes[i]
        overshot = (new * old < 0) & (step * max(abs(new), abs(old)) > 1)
        step_sizes[i] = min(max(step * (shrink if overshot else grow), smallest), largest)
        reversals[i] += overshot
        previous[i] = new
