"""The problems that only a run can see. Those of the draws are in `posterior.diagnostics`."""

from collections.abc import Sequence

import numpy as np

from .stopping import Shortfall

_MOST_LISTED = 6
GIVEN_UP = "these draws had been given up for a better tuning when the run was stopped."


def unsettled(max_steps: int) -> str:
    return (
        f"warm-up had not settled in half of max_steps={max_steps}. Raise that, or start nearer "
        "the posterior; if that does not help, the posterior may be improper."
    )


def spent_budget(max_steps: int, shortfall: Shortfall) -> str:
    mean, sd = np.sqrt(shortfall.noise + shortfall.bias)
    longer = f", for a run {shortfall.growth:.2g} times as long" if shortfall.growth > 1 else ""
    return (
        f"the budget of max_steps={max_steps} ended before the effective sample size (ESS) and "
        f"the other diagnostics were satisfied. The estimated errors are at least {mean:.2g} sd "
        f"in the mean and {sd:.0%} in the sd. Raise max_steps{longer}."
    )


def diverged_late(error: Exception) -> str:
    return f"the draws end early, as too little of max_steps was left to start again: {error}"


def hidden_mode(site: str) -> str:
    return (
        f"in warm-up, chains settled in different modes of {site!r}, and those in a lower one were "
        "dropped. The draws describe the highest mode alone. Start in the other to explore it."
    )


def coarse_potential(size: float) -> str:
    return (
        f"the potential is about {size:.2g}, so its rounding upsets the accept step. Use float64, "
        "or exact=False."
    )


def shifted_scale(element: str, sds: float) -> str:
    return (
        f"the step size biases {element}, by roughly {sds:.2g} sd: many elements depend on it, as "
        "on a shared scale, and their small biases add up. Raise max_steps, so that the run can "
        "shorten its step, or use exact=True. If you gave lr, use a smaller one."
    )


def _listed(elements: Sequence[str]) -> str:
    more = len(elements) - _MOST_LISTED
    return ", ".join(elements[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def flat(elements: Sequence[str]) -> str:
    return (
        "the posterior is improper, or too wide for the precision: it is flat along a direction "
        f"in {_listed(elements)}. The usual causes are collinear or constant columns, or fewer "
        "rows than columns, with no prior. Add a prior or drop a column. If the columns are only "
        "nearly collinear, or the prior is very wide, centre them, narrow it or use float64. The "
        "run was cut short."
    )


def too_wide(elements: Sequence[str]) -> str:
    return (
        f"only the prior holds a direction in {_listed(elements)}, as with collinear columns, and "
        "it is too wide for the precision. Narrow the prior, drop a column, or use float64."
    )


def open_ray(elements: Sequence[str]) -> str:
    return (
        f"the posterior is improper: the potential does not rise as {_listed(elements)} run off to "
        "infinity. The usual cause is a flat prior where the data set no bound, as with separable "
        "classes. Add a prior. The run was cut short."
    )
