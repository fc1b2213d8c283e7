"""What the warm-up of HMC and of unadjusted chains share: the search, and the mass matrix."""

import torch
from torch import Tensor

from ..adaptation.improper import Improper, RayTest, flat_direction, has_proper_prior
from ..adaptation.mass_matrix import MassMatrixAdapter
from ..adaptation.newton import NewtonSearch, Start
from ..mcmc.chains import SiteEstimates
from ..mcmc.target_chains import FlatChains
from . import problems
from .driver import Run
from .stopping import Shortfall
from .warmup import Warmup

_SEARCH_SHARE = 0.25  # of `max_steps`
_REFIT_WINDOWS = (2, 4, 8, 16)  # after which the target may choose its coordinates again
_REFIT_DRAWS = 192  # over all chains


class TargetWarmup(Warmup):
    chains: FlatChains
    _improper: Improper | None = None
    _too_wide: Improper | None = None  # it looks improper, but has a prior
    _num_windows = 0

    def search(self, run: Run, may_give_up: bool) -> Start:
        """Bring the chains near a mode, and begin the mass matrix with the curvature there."""
        chains = self.chains

        def count_steps(count: int) -> None:
            chains.count_steps(count)
            run.tick(count)

        run.progress.start_phase("warm-up")
        budget = int(_SEARCH_SHARE * self.options.max_steps)
        start = NewtonSearch(chains.potential, chains.x, budget, count_steps, may_give_up).run()
        if not self._num_windows and self._move_to_better_coordinates(start.x):
            start = NewtonSearch(chains.potential, chains.x, budget, count_steps, may_give_up).run()
        chains.place(start.x)
        self.masses = MassMatrixAdapter(start.curvature, start.x)
        self._curvature, self._rays = start.curvature, RayTest(chains.potential, start)
        if start.has_arrived:
            self._record_impropriety(flat_direction(start.curvature, chains.potential, start.x))
        return start

    def reparameterise(self, run: Run) -> bool:
        self._num_windows += 1
        if self._num_windows not in _REFIT_WINDOWS or not self.chains.target.settings:
            return False
        earlier = self.masses.latest_draws(_REFIT_DRAWS // self.chains.num_chains + 1)[:-1]
        if not self._move_to_better_coordinates(torch.cat([*earlier, self.chains.x], 1)):
            return False
        self.init(run)
        return True

    def _move_to_better_coordinates(self, draws: Tensor) -> bool:
        """The chains go on from the last columns of `draws`, if the target finds any."""
        chains, layout = self.chains, self.chains.layout
        if not chains.target.settings:
            return False
        if (moved := chains.target.reparameterise(layout.split(draws))) is None:
            return False
        chains.place(layout.join(moved)[:, -chains.num_chains :].contiguous())
        return True

    def _record_impropriety(self, evidence: Improper | None) -> None:
        """Record the posterior as improper, unless those elements have a proper prior."""
        if evidence is None:
            return
        if has_proper_prior(self.chains.potential, self.chains.x)[evidence.elements].all():
            self._too_wide = evidence if evidence.is_flat else self._too_wide
        else:
            self._improper = evidence

    def is_hopeless(self) -> bool:
        if self.masses.curvature is not self._curvature:  # a dense estimate has replaced it
            self._record_impropriety(
                flat_direction(self.masses.curvature, self.chains.potential, self.chains.x)
            )
        if self._improper is None:
            self._record_impropriety(self._rays.open_ray(self.chains.x, self.masses.mass_matrix))
        return self._improper is not None

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        if self._improper is not None:
            message = problems.flat if self._improper.is_flat else problems.open_ray
            return [message(self._names(self._improper))]
        if self._too_wide is not None and shortfall.growth > 1:
            return [problems.too_wide(self._names(self._too_wide))]
        return []

    def _names(self, evidence: Improper) -> list[str]:
        return [self.chains.layout.name_of(row) for row in evidence.elements.tolist()]
