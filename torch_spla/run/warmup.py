"""The interface between the sampling loop and a route's adaptation."""

from typing import NamedTuple

from ..mcmc.chains import Chains, Info, SiteEstimates, Spacing
from ..posterior.sums import MIN_GROUPS
from .driver import Run
from .options import Options
from .stopping import Goal, Shortfall

_MIXING_TIMES_PER_DRAW = 2.5  # for an independent draw, by a cautious guess
_LARGE = 1024  # elements, above which storing draws and checking bias cost more than a step
_MAX_STORED = 2**14


class DrawPlan(NamedTuple):
    first: int  # draws before the stopping rule is first asked
    store_every: int  # draws
    max_stored: int
    spacing: Spacing


class Warmup:
    """Passes a route's draws to its adapters, and the parameters that they return to its chains.

    `SamplingLoop` calls `init`, then `start_window` and `update` for each window, and `final`.
    """

    def __init__(self, chains: Chains, options: Options) -> None:
        self.chains, self.options = chains, options
        self.info: Info = {}  # the adapted values, for the posterior
        self.mixing_time = 1.0  # steps in which the slowest element forgets where it was
        self.window_scale = max(1.0, MIN_GROUPS / chains.num_chains)  # few chains need longer ones

    def init(self, run: Run) -> None:
        """Whatever comes before the first window."""

    def start_window(self) -> Spacing:
        """Give the chains their parameters for the next window, and say how to space its draws."""
        raise NotImplementedError

    def update(self, estimates: SiteEstimates) -> bool:
        """Adapt to a window, and say whether the parameters have stopped changing."""
        raise NotImplementedError

    def reparameterise(self, run: Run) -> bool:
        """After a window, move to better coordinates if there are any, and say whether it did."""
        return False

    def final(self, run: Run, estimates: SiteEstimates, steps_left: int) -> bool:
        """Give the chains their final parameters, or return False to ask for more windows."""
        raise NotImplementedError

    def recover_from_divergence(self) -> bool:
        """After a `DivergenceError`, go back to a sound state and a smaller step, if possible."""
        return False

    def should_restart(
        self, estimates: SiteEstimates, shortfall: Shortfall, kept_steps: int
    ) -> bool:
        """Whether the kept draws show a fault that is worth a new warm-up. If so, adapt to it."""
        return False

    def is_hopeless(self) -> bool:
        """Whether the posterior is known to be improper, so that more steps would not help."""
        return False

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        """What the adaptation knows to be wrong with the final draws."""
        return []

    def natural_thin(self) -> int:
        return round(self.mixing_time / 2)

    def plan_draws(self, goal: Goal, steps_left: int) -> DrawPlan:
        chains, options = self.chains, self.options
        needed = _MIXING_TIMES_PER_DRAW * self.mixing_time * max(goal.ess, goal.mean_error**-2)
        needed = min(needed / chains.num_chains, steps_left)
        is_large = sum(x[0].numel() for x in chains.positions().values()) > _LARGE
        bias_check_every = 6 if is_large else 2
        if (count := options.num_samples) is not None:
            thin = options.thin or max(1, round(1.5 * needed / count))
            return DrawPlan(count, 1, count, Spacing(thin, bias_check_every))
        thin = options.thin or max(1, min(self.natural_thin(), steps_left // 16))
        first = max(12, int(0.4 * needed) // thin)
        return DrawPlan(first, 1 + is_large, _MAX_STORED, Spacing(thin, bias_check_every))
