"""All the constraints of a target, on flat tensors `[elements, chains]`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..terms.base import ProxTerm
from ..terms.boundary import Boundary, common_point
from .barrier import Barrier, log_barrier
from .layout import Layout
from .mass_matrix import MassMatrix
from .prox_steps import fit_step
from .reflection import BoundaryDrift, FoldedDrift, MirroredDrift, Reflector, SiteDrift
from .regions import Region


class _ConstraintOptions(NamedTuple):
    # Limits on the elements that bounce under a dense mass matrix: on their number, and on that
    # times the number of all elements, which is the size of a stored matrix.
    max_coupled: int = 1024
    max_entries: int = 2**23
    # The longest unadjusted steps, in whitened units.
    free_step: float = 0.7
    bouncing_step: float = 0.45
    approximate_step: float = 0.2


_OPTIONS = _ConstraintOptions()


class Constraints:
    """The constraints among each site's terms. Falsy if there are none.

    Attributes:
        rows: `[elements]`: which elements are under some constraint.
        needs_diagonal: `[elements]`: where the mass matrix must be diagonal. `enter_` may add to
            it, and moves both masks to the chains' device.
        without_interior: the sites where `enter_` found no room for a reversible move.
    """

    def __init__(self, terms: Mapping[str, Sequence[ProxTerm]], layout: Layout) -> None:
        self._layout = layout
        hard = {name: [term for term in site if term.constraint] for name, site in terms.items()}
        self._regions = [
            Region(name, hard[name], layout)
            for name, shape in layout.shapes.items()
            if hard.get(name) and shape.numel()
        ]
        self.without_interior: list[str] = []
        self._coupled: set[str] = set()  # the sites that can bounce under a dense mass matrix
        room = min(_OPTIONS.max_coupled, _OPTIONS.max_entries // max(layout.size, 1))
        for region in sorted(self._regions, key=lambda region: region.size):
            if not region.unknown and region.size <= room:
                self._coupled.add(region.name)
                room -= region.size
        self._set_masks(torch.device("cpu"))

    def _set_masks(self, device: torch.device) -> None:
        self.rows = torch.zeros(self._layout.size, dtype=torch.bool, device=device)
        self.needs_diagonal = self.rows.clone()
        for region in self._regions:
            self.rows[region.rows] = True
            self.needs_diagonal[region.rows] = region.name not in self._coupled

    def __bool__(self) -> bool:
        return bool(self._regions)

    def _is_approximate(self, region: Region) -> bool:
        """Whether the site has a boundary that its paths cannot bounce off exactly."""
        if region.unknown or region.name in self.without_interior:
            return True
        return region.name not in self._coupled and len(region.sets()) > 1

    @property
    def step_limit(self) -> float:
        """The longest step of an unadjusted chain, in whitened units."""
        if any(map(self._is_approximate, self._regions)):
            return _OPTIONS.approximate_step
        return _OPTIONS.bouncing_step if self else _OPTIONS.free_step

    def _site(self, x: Tensor, region: Region) -> Tensor:
        """A copy of one site, as its terms take it."""
        return self._layout.view(x, region.name).to(region.dtype, copy=True)

    @torch.no_grad()
    def enter_(self, x: Tensor) -> None:
        """Move the chains that are not strictly inside to nearby points that are.

        Raises:
            ValueError: if the constraints of a site have no point in common. `x` is then unchanged.
        """
        entered = [self._entered(self._site(x, region), region) for region in self._regions]
        self.without_interior = []
        for region, (site, has_interior) in zip(self._regions, entered, strict=True):
            self._layout.view(x, region.name).copy_(site)
            if not has_interior:
                self.without_interior.append(region.name)
                self._coupled.discard(region.name)
        self._set_masks(x.device)

    def _entered(self, site: Tensor, region: Region) -> tuple[Tensor, bool]:
        """The site's chains in its region, and whether they can move reversibly from there."""
        lower, upper = region.extent()
        boundary = None
        if (lower < upper).all() and (len(region.simplices) < 2 or region.name in self._coupled):
            boundary = Boundary(region.sets())
            if boundary.find_interior_(site):
                return site, True
        point = None if (lower > upper).any() else common_point(region.terms, site)
        if point is None:
            names = " and ".join(type(term).__name__ for term in region.terms)
            raise ValueError(
                f"the constraints on {region.name!r} contradict one another: "
                f"{names} have no point in common"
            )
        return point, boundary is not None and boundary.find_interior_(point)

    def under(
        self, mass_matrix: MassMatrix, *, reversible: bool = True, gravity: Tensor | None = None
    ) -> Reflector:
        """The drift under a mass matrix.

        Args:
            mass_matrix: diagonal wherever `needs_diagonal` is set.
            reversible: False for chains without an accept step. Where an exact bounce is not
                possible they then use the terms' own reflections, which never reject a move.
            gravity: as in `Reflector`.

        Raises:
            ValueError: if the mass matrix is not diagonal where it has to be.
        """
        coupled: list[Region] = []
        separate: list[SiteDrift] = []
        for region in self._regions:
            diagonal = mass_matrix.is_diagonal_in(region.rows)
            if region.name in self._coupled and not (diagonal and region.is_box):
                coupled.append(region)
                continue
            if not diagonal:
                raise ValueError(f"the constraints on {region.name!r} need a diagonal mass matrix")
            kind: type[SiteDrift] = FoldedDrift if region.is_box else BoundaryDrift
            stuck = region.name in self.without_interior
            if stuck or (not reversible and self._is_approximate(region)):
                kind = MirroredDrift
            separate.append(kind(region, mass_matrix.marginal_variances()[region.rows].sqrt()))
        return Reflector(mass_matrix, coupled, separate, gravity)

    def usable_scale(self, scale: Tensor) -> Tensor:
        """Shrink a diagonal scale `[elements]` to what the approximate reflections can take."""
        usable = scale.clone()
        for region in filter(self._is_approximate, self._regions):
            site = self._layout.element(usable, region.name)
            site.copy_((torch.zeros_like(site) + fit_step(site.square(), region.terms)).sqrt())
        return usable

    @torch.no_grad()
    def pull_inside(self, old: Tensor, new: Tensor) -> Tensor:
        """`new` where it is strictly inside, and elsewhere a point near it that is.

        `old` is strictly inside. A moved point keeps about 1% of its distance to each boundary.
        """
        pulled = new.clone(memory_format=torch.contiguous_format)
        for region in self._regions:
            start, site = self._site(old.contiguous(), region), self._site(pulled, region)
            if region.name in self.without_interior:
                point = common_point(region.terms, site)
                site = start if point is None else point
            else:
                site = Boundary(region.sets()).pull_inside(start, site)
            self._layout.view(pulled, region.name).copy_(site)
        return pulled

    def barrier(self, x: Tensor) -> Barrier:
        """The log barrier of each chain, with weight 1."""
        names = self.without_interior
        return log_barrier([region for region in self._regions if region.name not in names], x)
