"""What the warm-up of HMC and of unadjusted chains share: the search, and the mass matrix."""

from ..adaptation.improper import Improper, RayTest, flat_direction
from ..adaptation.mass_matrix import MassMatrixAdapter
from ..adaptation.newton import NewtonSearch, Start
from ..mcmc.chains import SiteEstimates
from ..mcmc.target_chains import FlatChains
from . import problems
from .driver import Run
from .stopping import Shortfall
from .warmup import Warmup

_SEARCH_SHARE = 0.25  # of `max_steps`


class TargetWarmup(Warmup):
    chains: FlatChains
    _improper: Improper | None = None

    def search(self, run: Run, may_give_up: bool) -> Start:
        """Bring the chains near a mode, and begin the mass matrix with the curvature there."""
        chains = self.chains

        def count_steps(count: int) -> None:
            chains.count_steps(count)
            run.tick(count)

        run.progress.start_phase("warm-up")
        budget = int(_SEARCH_SHARE * self.options.max_steps)
        start = NewtonSearch(chains.potential, chains.x, budget, count_steps, may_give_up).run()
        chains.place(start.x)
        self.masses = MassMatrixAdapter(start.curvature, start.x)
        self._improper, self._rays = flat_direction(start), RayTest(chains.potential, start)
        return start

    def is_hopeless(self) -> bool:
        mass_matrix = self.masses.mass_matrix
        self._improper = self._improper or self._rays.open_ray(self.chains.x, mass_matrix)
        return self._improper is not None

    def problems(self, estimates: SiteEstimates, shortfall: Shortfall) -> list[str]:
        if self._improper is None:
            return []
        elements = [self.chains.layout.name_of(row) for row in self._improper.elements.tolist()]
        return [(problems.flat if self._improper.is_flat else problems.open_ray)(elements)]
