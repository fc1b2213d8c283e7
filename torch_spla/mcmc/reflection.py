"""The position update under constraints, for any mass matrix.

In whitened coordinates the mass matrix is the identity, a box is a polytope, and a ball is an
ellipsoid. The chain moves in a straight line, and bounces off them like a billiard ball (Pakman and
Paninski, 2014, "Exact Hamiltonian Monte Carlo for truncated multivariate Gaussians"). That is
reversible, and keeps volume and kinetic energy, so an accept step needs no correction.

A bounce within a leapfrog step makes an energy error of first order, in proportion to the force
against the wall. So the mean of that force can be moved from the kicks into the drift, which then
follows parabolas (a splitting as in Shahbaba et al., 2014, "Split Hamiltonian Monte Carlo"). That
is exact for an exponential law, and changes nothing in a step without a bounce.

Positions `x` and whitened velocities `move` are `[elements, chains]`.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.bounce import Bouncer, fall_, fold_
from ..kernels.bounce_operands import Walls
from ..terms.boundary import Boundary
from ..terms.constraints import widest_float
from .mass_matrix import MassMatrix
from .prox_steps import fit_step
from .regions import Region


class _BounceOptions(NamedTuple):
    # The limit for one drift. A corner of angle a takes up to pi / a bounces, and strong
    # correlations make corners sharp.
    max_bounces: int = 256
    bounces_per_element: int = 16
    # A draw stays this many rounding errors inside a sphere, so that its computed norm does too.
    sphere_margin: float = 2
    # Whitened accelerations, where an exponential law has 1. A diagonal site with less than the
    # least folds in closed form. More than the most comes from a singular loss.
    least_gravity: float = 0.25
    most_gravity: float = 3.0


_OPTIONS = _BounceOptions()


class SiteDrift:
    """The drift of one site on which the mass matrix is diagonal, with the square root `scale`."""

    def __init__(self, region: Region, scale: Tensor) -> None:
        self.region, self.scale = region, scale.contiguous()

    def _chains(self, flat: Tensor) -> Tensor:
        """A copy of the site's rows, as its terms take them."""
        return flat.T.reshape(-1, *self.region.shape).to(self.region.dtype, copy=True)

    def _shaped_scale(self) -> Tensor:
        return self.scale.view(self.region.shape).to(self.region.dtype)

    def tangent_(self, z: Tensor) -> None:
        """Project the site's rows of a whitened vector onto the planes of its simplices."""
        for [dim] in self.region.simplices:
            scale = self.scale.view(*self.region.shape, 1)
            normal = scale / scale.square().sum(dim - 1, keepdim=True).sqrt()
            site = z.view(*self.region.shape, -1)
            site.sub_(normal * (normal * site).sum(dim - 1, keepdim=True))

    def drift_(self, x: Tensor, move: Tensor) -> Tensor | bool:
        """Move the site's rows. Returns which chains must be put back."""
        site, velocity = self._chains(x), self._chains(self.scale[:, None] * move)
        rejected = self._drift_chains_(site, velocity)
        x.copy_(site.reshape(len(site), -1).T)
        move.copy_(velocity.reshape(len(site), -1).T / self.scale[:, None])
        return rejected

    def _drift_chains_(self, x: Tensor, velocity: Tensor) -> Tensor | bool:
        raise NotImplementedError


class FoldedDrift(SiteDrift):
    """Bounds alone: each element bounces by itself, in closed form."""

    def __init__(self, region: Region, scale: Tensor) -> None:
        super().__init__(region, scale)
        self._bounds = region.bounds.to(scale)

    def drift_(self, x: Tensor, move: Tensor) -> bool:
        fold_(x, move, self.scale, self._bounds)
        return False

    def fall_(self, x: Tensor, move: Tensor, gain: Tensor) -> None:
        """As `drift_`, at the whitened acceleration `gain`."""
        fall_(x, move, gain, self.scale, self._bounds, _OPTIONS.max_bounces)


class BoundaryDrift(SiteDrift):
    """A reversible drift in any sets that have an interior."""

    def __init__(self, region: Region, scale: Tensor) -> None:
        super().__init__(region, scale)
        self._boundary = Boundary(region.sets())

    def _drift_chains_(self, x: Tensor, velocity: Tensor) -> Tensor:
        return self._boundary.drift_(x, velocity, self._shaped_scale())


class MirroredDrift(SiteDrift):
    """A free move, and then each term's own reflection. This is not exactly reversible."""

    def __init__(self, region: Region, scale: Tensor) -> None:
        super().__init__(region, scale)
        self._step = fit_step(self._shaped_scale().square(), region.terms)

    def _drift_chains_(self, x: Tensor, velocity: Tensor) -> bool:
        x.add_(velocity.nan_to_num_(0, 0, 0))  # a projection may raise on non-finite input
        for term in self.region.terms:
            term.reflect_chains_(x, velocity, self._step)
        return False


def _packed(groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The starts and the members of all the groups in matrices `[groups, size]`."""
    sizes = [part.shape[1] for part in groups for _ in range(len(part))]
    starts = torch.tensor([0, *itertools.accumulate(sizes)], device="cpu")
    return starts, torch.cat([starts[:0], *(part.flatten() for part in groups)])


def _plane_normals(simplices: Sequence[Tensor], root: Tensor) -> Tensor:
    """Orthonormal columns that span the whitened directions in which some sum would change."""
    if not simplices:
        return root.new_zeros(root.shape[1], 0)
    sums = torch.cat(
        [root.new_zeros(len(part), len(root)).scatter_(1, part, 1) for part in simplices]
    )
    if int(sums.sum(0).max()) > 1:  # the sums of a table's rows and columns are not independent
        sums = torch.linalg.svd(sums, full_matrices=False).Vh[: torch.linalg.matrix_rank(sums)]
    return torch.linalg.qr((sums @ root).T).Q


def _walls(regions: Sequence[Region], mass: MassMatrix, like: Tensor) -> tuple[Walls, Tensor]:
    """The regions' walls, and the normals of their planes, on the device of `like`."""
    rows = torch.cat([torch.arange(r.rows.start, r.rows.stop, device="cpu") for r in regions])
    placed = list(zip(regions, itertools.accumulate([0, *(r.size for r in regions)]), strict=False))
    simplices = [part + start for region, start in placed for part in region.simplices.values()]
    root = mass.root_rows(rows.to(like.device)).cpu().double()
    normals = _plane_normals(simplices, root)
    root = root - (root @ normals) @ normals.T
    members, centers, radii = [], [root.new_zeros(0)], [root.new_zeros(2, 0)]
    for region, start in placed:
        safe = 1 - _OPTIONS.sphere_margin * torch.finfo(region.dtype).eps
        for balls in region.balls:
            members.append(balls.members + start)
            centers.append(balls.centers.flatten().double())
            radii.append(
                root.new_tensor([[1], [safe]]).expand(2, len(balls.members)) * balls.radius
            )
    walls = Walls(
        rows,
        root,
        root @ root.T,
        torch.cat([region.bounds.double() for region in regions], 1),
        *_packed(members),
        torch.cat(centers),
        torch.cat(radii, 1),
        *_packed(simplices),
        root.new_zeros(root.shape[1]),
        root.new_zeros(len(root)),
    )
    wide = widest_float(like[:0]).dtype
    parts = (part.to(wide) if part.is_floating_point() else part for part in walls)
    moved = Walls(*(part.contiguous().to(like.device) for part in parts))
    return moved, normals.to(like.dtype).to(like.device)


class Reflector:
    """The drift of all the elements under one mass matrix.

    Args:
        mass: the mass matrix.
        coupled: the regions that bounce together, in whitened coordinates.
        separate: the drifts of the other constrained sites, on which `mass` is diagonal.
        gravity: `[elements, 1]`: a constant whitened acceleration for the drift to integrate.

    Attributes:
        gravity: the part of it that the drift does integrate, or None.
    """

    def __init__(
        self,
        mass: MassMatrix,
        coupled: Sequence[Region],
        separate: Sequence[SiteDrift],
        gravity: Tensor | None = None,
    ) -> None:
        self._mass, self._separate = mass, separate
        self._bouncer: Bouncer | None = None
        self._normals: Tensor | None = None
        like = mass.marginal_variances()
        free = torch.ones_like(like)
        for region in [*coupled, *(site.region for site in separate)]:
            free[region.rows] = 0
        self._free = free[:, None] if free.any() else None
        walls = None
        if coupled:
            walls, normals = _walls(coupled, mass, like)
            self._normals = normals if normals.numel() else None
        self._falling: list[SiteDrift] = []
        self.gravity = None if gravity is None else self._usable_part(gravity, coupled)
        if walls is not None:
            if self.gravity is not None:
                pull = self.gravity[:, 0].to(walls.root.dtype)
                walls = walls._replace(gravity=pull, acceleration=walls.root @ pull)
            limit = _OPTIONS.max_bounces + _OPTIONS.bounces_per_element * len(walls.rows)
            self._bouncer = Bouncer(walls, limit)

    def bouncer_of_bounds(self) -> Bouncer | None:
        """The one bouncer, if it does all the reflecting and has no ball and no simplex."""
        if self._bouncer is None or self._separate:
            return None
        walls = self._bouncer.walls
        return None if len(walls.ball_members) or len(walls.simplex_members) else self._bouncer

    def _usable_part(self, gravity: Tensor, coupled: Sequence[Region]) -> Tensor | None:
        """Only flat walls take an acceleration: a parabola meets a sphere at a quartic's root."""
        self.tangent_(gravity := gravity.clone())
        gravity.nan_to_num_(0, 0, 0).clamp_(-_OPTIONS.most_gravity, _OPTIONS.most_gravity)
        self.tangent_(gravity)
        is_flat = bool(coupled) and not any(region.balls for region in coupled)
        usable = gravity * is_flat
        for site in self._separate:
            own = gravity[site.region.rows]
            falls = isinstance(site, FoldedDrift) and bool(own.abs().max() > _OPTIONS.least_gravity)
            usable[site.region.rows] = own * falls
            self._falling += [site] * falls
        return usable if usable.any() else None

    def tangent_(self, z: Tensor) -> None:
        """Project a whitened vector orthogonally onto the directions that keep a simplex's sum."""
        if self._normals is not None:
            z.sub_(self._normals @ (self._normals.T @ z))
        for site in self._separate:
            if site.region.simplices:
                site.tangent_(z[site.region.rows])

    def drift_(self, x: Tensor, move: Tensor, squared_step: Tensor | None = None) -> Tensor | float:
        """Move for unit time at the whitened, tangent velocity `move`, which the bounces change.

        With `squared_step[chains]`, the chains accelerate at that times `gravity`.

        Returns:
            1 for each chain that bounced too often, ended outside or is not finite, and else 0.
            Such a chain stays, with `move` negated.
        """
        if not self._separate:
            return self._drift_coupled_(x, move, squared_step)
        start, velocity = x.clone(), move.clone()
        rejected = ~velocity.sum(0).isfinite() | (self._drift_coupled_(x, move, squared_step) > 0)
        for site in self._separate:
            rows = site.region.rows
            if squared_step is not None and self.gravity is not None and site in self._falling:
                assert isinstance(site, FoldedDrift)
                site.fall_(x[rows], move[rows], self.gravity[rows] * squared_step)
            else:
                rejected |= site.drift_(x[rows], move[rows])
        if not x.is_cpu or rejected.any():  # on another device, the test would wait for it
            x.copy_(torch.where(rejected, start, x))
            move.copy_(torch.where(rejected, -velocity, move))
        return rejected.to(x.dtype)

    def _drift_coupled_(
        self, x: Tensor, move: Tensor, squared_step: Tensor | None
    ) -> Tensor | float:
        """Move all but the separate sites."""
        travel = move
        rejected: Tensor | float = 0.0
        if self._bouncer is not None:
            travel = move[:0] if self._free is None else move.new_empty(move.shape)
            if squared_step is None:
                squared_step = move.new_zeros(move.shape[1])
            rejected = self._bouncer(x, move, squared_step, travel)
        if self._free is not None:
            x.addcmul_(self._mass.colour(travel), self._free)
        return rejected
