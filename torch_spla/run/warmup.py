"""What differs between routes: how their chains are tuned. `course` calls these in turn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..mcmc.chains import Chains
from ..posterior.sums import MIN_GROUPS, Estimates
from .driver import Run
from .options import Options
from .stopping import Goal, Shortfall

SiteEstimates = Mapping[str, Estimates]
_CROSSINGS_A_DRAW = 2.5  # for an independent one, by a cautious guess
_LARGE = 1024  # elements, above which storing draws and checking slopes cost more than a step
_MAX_STORED = 2**14


class Pace(NamedTuple):
    """Take `first` draws before the first check, and store every `stride`-th, up to `limit`."""

    first: int
    stride: int
    limit: int


class Warmup:
    def __init__(self, chains: Chains, options: Options) -> None:
        self.chains, self.options = chains, options
        self.info: dict[str, Any] = {}  # the tuned values, for the posterior
        self.mixing_time = 1.0  # steps in which the slowest element forgets where it was
        self.patience = max(1.0, MIN_GROUPS / chains.num_chains)  # few chains need longer windows

    def begin(self, run: Run) -> None:
        """Whatever comes before the first window."""

    def prepare(self) -> None:
        """Set the chains' rule and their `thin` for the next window."""
        raise NotImplementedError

    def learn(self, found: SiteEstimates) -> bool:
        """Take in a window, and say whether the tuning has stopped moving."""
        raise NotImplementedError

    def conclude(self, run: Run, found: SiteEstimates, steps_left: int) -> bool:
        """The windows are over: fix the rule for good, or return False for more of them."""
        raise NotImplementedError

    def recover(self) -> bool:
        """After a `DivergenceError`, go back to a sound state and a smaller step, if possible."""
        return False

    def correct(self, found: SiteEstimates, shortfall: Shortfall, kept_steps: int) -> bool:
        """If the kept draws show a fault that is worth a new start, mend it and say so."""
        return False

    def problems(self, found: SiteEstimates, shortfall: Shortfall) -> list[str]:
        """What the tuning knows to be wrong with the final draws."""
        return []

    def natural_thin(self) -> int:
        return round(self.mixing_time / 2)

    def pace(self, goal: Goal, steps_left: int) -> Pace:
        """Set the chains' `thin` for the draws that are kept."""
        chains, options = self.chains, self.options
        needed = _CROSSINGS_A_DRAW * self.mixing_time * max(goal.ess, goal.mean_error**-2)
        needed = min(needed / chains.num_chains, steps_left)
        is_large = sum(x[0].numel() for x in chains.positions().values()) > _LARGE
        chains.bias_check_every = 6 if is_large else 2
        if options.num_samples is not None:
            chains.thin = options.thin or max(1, round(1.5 * needed / options.num_samples))
            return Pace(options.num_samples, 1, options.num_samples)
        chains.thin = options.thin or max(1, min(self.natural_thin(), steps_left // 16))
        return Pace(max(12, int(0.4 * needed) // chains.thin), 1 + is_large, _MAX_STORED)
