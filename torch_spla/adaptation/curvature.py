"""A mass matrix from the potential's curvature, which needs no draws.

Products with the loss's Hessian are differences of gradients over half an sd. So the loss needs no
second derivatives, and a kink in it counts for what a chain would feel. Terms and constraints add
their own curvature. Negative eigenvalues count by their size, as in the saddle-free Newton method
(Dauphin et al. 2014).

Each estimate is made in the whitened coordinates of the last, so that rounding does not limit the
condition number. Up to `MAX_DENSE` elements it is dense. Above that it is a diagonal, from
equilibration (Bradley and Murray 2011), plus the stiff directions, from a randomised sketch
(Halko, Martinsson and Tropp 2011) whose rank doubles until the rest of the spectrum is flat.
That form has no room for a few soft directions, so a problem of middling size may turn dense later.
"""

import contextlib
import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.randomness import seeded
from ..mcmc.hamiltonian import Hamiltonian
from ..mcmc.mass_matrix import MAX_DENSE, MassMatrix
from ..mcmc.potential import Potential


@dataclass(frozen=True)
class CurvatureConstants:
    probe: float = 0.5  # sds to each side
    shorter_probes: int = 6  # tries, a tenth as long each, where the loss is not finite
    rounding_margin: float = 1e3  # a difference of gradients is this many times their rounding
    largest_growth: float = 100.0  # of an sd in one estimate, as the probes saw no further
    largest_shrink: float = 1e4
    # Once the scales are roughly known, so steep a place is an accident of the probe or its centre.
    free_updates: int = 2
    later_shrink: float = 30.0
    # A set of unknown shape shows no curvature, so sds grow at most to this times the chains'.
    unknown_set_growth: float = 5.0
    diagonal_probes: int = 16
    first_rank: int = 16
    spare_rank: int = 8  # columns of the sketch beyond the directions that were kept
    largest_rank: int = 512
    largest_basis: int = 2**23  # numbers
    stiff: float = 3.0  # a direction is kept above this times the diagonal's curvature
    # What the stiff directions leave is of low rank itself, if its effective rank is below this
    # share of the size. The sketch then grows by `rank_margin` times that rank.
    low_rank_share: float = 0.35
    rank_margin: float = 1.5
    least_level: float = 0.01  # of the curvature beyond the sketch, over the diagonal's
    largest_dense: int = 1024  # elements, once the low-rank form has failed
    # A marginal sd beyond eps to this power times the conditional one is lost to rounding.
    flat_exponent: float = -0.7
    flat_sd: float = 1e15


CURVATURE = CurvatureConstants()


class Hessian:
    """The loss's at the one chain `centre`, plus the terms' averaged over the chains `x`.

    A random loss gives the same batches for each product, those of `seed`.
    """

    def __init__(self, hamiltonian: Hamiltonian, x: Tensor, centre: Tensor, seed: int) -> None:
        self._potential, self._layout = hamiltonian.potential, hamiltonian.layout
        self._centre, self._seed, self._chains = centre, seed, x.shape[1]
        self._terms = [(name, term.curvature(site)) for name, term, site in hamiltonian.terms_at(x)]
        self.evaluations = 0  # of the loss at one chain

    def _gradients(self, points: Tensor) -> Tensor:
        """NaN in each column at which the loss is not finite."""
        potential, count = self._potential, points.shape[1]
        self.evaluations += count
        # A replayed loss is fastest, and its memory known, for the number of chains that run.
        width = count if potential.compiled is not None else max(self._chains, min(count, 16))
        if potential.target.vectorised and count % width:
            points = torch.cat([points, self._centre.expand(-1, -count % width)], 1)
        parts = []
        for block in points.split(width, 1):
            with held_randomness(potential, self._seed, points.device):
                values, gradient = potential.loss(block.contiguous())
            parts.append(gradient + (0 * values).to(gradient.dtype))
        return torch.cat(parts, 1)[:, :count]

    def times(self, vectors: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The product, by differences over `lengths * vectors`.

        Also returns the share of each length within which the loss is finite.
        """
        product, shares = torch.zeros_like(vectors), torch.ones_like(lengths)
        pending = torch.arange(len(lengths), device=vectors.device)
        has_loss = self._potential.target.loss is not None and len(lengths)
        for _ in range(CURVATURE.shorter_probes if has_loss else 0):
            length = (lengths * shares)[pending]
            offsets = vectors[:, pending] * length
            ahead, behind = (self._gradients(self._centre + side * offsets) for side in (1, -1))
            change = (ahead - behind) / (2 * length)
            is_finite = change.isfinite().all(0)
            product[:, pending] = torch.where(is_finite, change, 0)
            if not len(pending := pending[~is_finite]):
                break
            shares[pending] /= 10
        for name, curvature in self._terms:
            site = self._layout.view(vectors, name).to(self._layout.dtypes[name])
            self._layout.view(product, name).add_(curvature.times(site))
        return product, shares


def held_randomness(
    potential: Potential, seed: int, device: torch.device
) -> contextlib.AbstractContextManager[None]:
    """A block in which a random loss or term draws what it drew in the last such block."""
    is_random = potential.compiled is None or potential.penalties
    return seeded(seed, device) if is_random else contextlib.nullcontext()


class CurvatureEstimator:
    """Owns the mass matrix from curvature, which each `update` improves.

    Attributes:
        change: the largest factor by which the last update changed the sd of any direction.
        is_dense: whether the next update is.
        whitened_hessian: of the loss and the terms, if it is dense; in float64 on the CPU.
    """

    def __init__(self, potential: Potential, x: Tensor, gradient: Tensor) -> None:
        self._potential, self._like = potential, x[:0, 0]
        self._eps = torch.finfo(x.dtype).eps
        self._is_free = ~potential.constraints.needs_diagonal.cpu()
        steepness = gradient.abs().nan_to_num(0, 0).median(1).values.clamp_min(1)
        resolution = CURVATURE.rounding_margin * self._eps * x.abs().amax(1)
        self._first_scale = torch.maximum(steepness.rsqrt(), resolution)
        self.mass_matrix = MassMatrix.of(self._first_scale)
        self._scale = self._first_scale.cpu()
        self._basis = self._scale.new_zeros(len(x), 0)
        self.change, self._updates = float("inf"), 0
        self.whitened_hessian: Tensor | None = None
        self.is_dense = len(x) <= MAX_DENSE

    def densified(self) -> "CurvatureEstimator | None":
        """A copy whose updates are dense, unless this one's are, or they would cost too much."""
        if self.is_dense or len(self._scale) > CURVATURE.largest_dense:
            return None
        dense = copy.copy(self)
        dense.is_dense = True
        return dense

    @property
    def is_convex(self) -> bool:
        """False if the last dense estimate met clearly negative curvature."""
        hessian = self.whitened_hessian
        return hessian is None or bool(torch.linalg.eigvalsh(hessian)[0] > -0.5)

    def flatness(self) -> Tensor:
        """Above 1 for an element that the potential does not hold in some direction."""
        marginal = self.mass_matrix.marginal_variances().sqrt()
        ratio = marginal / self.mass_matrix.conditional_variances().sqrt()
        return torch.maximum(
            ratio / self._eps**CURVATURE.flat_exponent, marginal / CURVATURE.flat_sd
        )

    def update(self, hessian: Hessian, x: Tensor, force: Tensor) -> MassMatrix:
        """`x` is the chains, and `force` that at the Hessian's centre."""
        steepest = float(self.mass_matrix.whiten_force(force).abs().max().nan_to_num(0, 0))
        self._probe = max(CURVATURE.probe, CURVATURE.rounding_margin * self._eps * steepest)
        self._updates += 1
        is_early = self._updates <= CURVATURE.free_updates
        self._least = 1 / (CURVATURE.largest_shrink if is_early else CURVATURE.later_shrink)
        self._growth = min(CURVATURE.largest_growth, max(2 / float(self.flatness().max()), 1.0))
        self._hessian, self._x = hessian, x
        self.mass_matrix = self._dense() if self.is_dense else self._low_rank()
        del self._hessian, self._x
        return self.mass_matrix

    def _boundary_times(self, vectors: Tensor) -> Tensor | float:
        """The log barrier's curvature at the chains' mean stands for the boundaries."""
        constraints, x = self._potential.constraints, self._x
        if not constraints:
            return 0.0
        barrier = constraints.barrier(x.mean(1, keepdim=True))
        spread = CURVATURE.unknown_set_growth**2 * x.var(1, correction=0) + self._first_scale**2
        is_unknown = constraints.rows & (barrier.diagonal[:, 0] == 0)
        return barrier.times(vectors)[0] + (is_unknown / spread)[:, None] * vectors

    def _dense(self) -> MassMatrix:
        old, free, like = self.mass_matrix, self._is_free, self._like
        root = old.root.dense()
        vectors = root.to(like.dtype).to(like.device)
        product, shares = self._hessian.times(vectors, vectors.new_full((len(root),), self._probe))
        smooth = (root.T @ product.cpu().double()).nan_to_num(0, 1e30, -1e30)
        # The edge of the loss's domain is a boundary too.
        smooth = (smooth + smooth.T) / 2 + (shares.cpu().double() ** -2 - 1).diag()
        matrix = smooth
        if isinstance(boundary := self._boundary_times(vectors), Tensor):
            matrix = absolute(smooth) + root.T @ boundary.cpu().double()
        growth = self._growth**0.5
        scale = matrix.diagonal().abs().rsqrt().clamp(self._least, growth)
        values, directions = torch.linalg.eigh((scale[:, None] * matrix * scale)[free][:, free])
        stretch = values.abs().rsqrt().clamp(self._least, growth)
        basis = matrix.new_zeros(len(root), len(values))
        basis[free] = directions
        inner = MassMatrix.of(scale, basis, stretch)
        inner_root = inner.root.dense()
        sds = torch.linalg.svdvals(inner_root)
        self.change = max(float(sds[0]), 1 / float(sds[-1]))
        self.whitened_hessian = inner_root.T @ smooth @ inner_root
        return old.refined(inner)

    def _scaled_times(self, z: Tensor, norm: float) -> Tensor:
        """S H S z for the diagonal S. Each probe has its length in this norm of the whitened z."""
        vectors = (self._scale[:, None] * z).to(self._like.device)
        sizes = torch.linalg.vector_norm(self.mass_matrix.whiten(vectors), norm, 0)
        product, _ = self._hessian.times(vectors, self._probe / sizes.clamp_min(1e-30))
        product = (product + self._boundary_times(vectors)).cpu()
        return product.mul_(self._scale[:, None]).nan_to_num_(0, 0, 0)

    def _equilibrate(self) -> tuple[float, float]:
        """Scale each row of what the stiff directions leave of the Hessian to unit norm.

        Returns the change, and the effective rank of that remainder as a share of the size.
        """
        basis, old = self._basis, self._scale

        def rest(z: Tensor) -> Tensor:
            return z - basis @ (basis.T @ z) if basis.shape[1] else z

        signs = old.new_empty(len(old), CURVATURE.diagonal_probes).bernoulli_().mul_(2).sub_(1)
        products = rest(self._scaled_times(rest(signs), torch.inf)).double()
        rows, count = products.square().mean(1), signs.shape[1]
        # The diagonal's share of each squared row norm, less what chance adds to the estimate.
        shares = ((products * signs).mean(1).square() / rows).nan_to_num(1)
        share = max((count * float(shares.mean()) - 1) / (count - 1), 0)
        left = 1 - basis.square().sum(1)
        factor = (rows / left).pow(-0.25).clamp(self._least, self._growth)
        factor = factor.to(old.dtype).where(left > 0.1, 1)
        self._scale, self._basis = old * factor, basis * factor[:, None]
        change = float(factor.log().abs().quantile(0.98).exp()) if len(old) < 2**24 else 1.0
        return change, share

    def _low_rank(self) -> MassMatrix:
        self.change, share = self._equilibrate()
        size, free = len(self._scale), self._is_free[:, None]
        most = min(CURVATURE.largest_rank, int(free.sum()) // 2, CURVATURE.largest_basis // size)
        basis, values, last_rank = self._basis, self._scale[:0], self._basis.shape[1]
        rank = min(max(CURVATURE.first_rank, last_rank + CURVATURE.spare_rank), most)
        wanted = rank + int(CURVATURE.rank_margin * share * size)
        if share < CURVATURE.low_rank_share and rank + share * size < most:
            rank = min(wanted, most)
        while rank:
            fresh = basis.new_empty(size, rank - basis.shape[1]).normal_() * free
            # The directions that are known have had their first power iteration.
            sketch = torch.cat([basis, self._scaled_times(fresh, 2) * free], 1)
            sketch = self._scaled_times(torch.linalg.qr(sketch)[0] * free, 2) * free
            basis, values = _left_singular(sketch)
            if values[-1] < CURVATURE.stiff or rank == most:
                break
            rank = min(2 * rank, most)
        # With fewer rows than columns, the diagonal itself is far too stiff for the rest.
        level = min(max(float(values[-1]), CURVATURE.least_level), 1.0) if len(values) else 1.0
        is_kept = values > CURVATURE.stiff * level
        if len(values) and values[0] < CURVATURE.stiff * values[-1]:
            is_kept[:] = False  # too many directions are this stiff, so none is worth its cost
        self._basis = basis[:, : len(values)][:, is_kept] * free
        if self._basis.shape[1] > 2 * last_rank + CURVATURE.spare_rank or level < 0.1:
            self.change = float("inf")  # the diagonal was fitted without these directions
        return MassMatrix.of(self._scale, self._basis, values[is_kept].rsqrt(), self._like)


def _left_singular(tall: Tensor) -> tuple[Tensor, Tensor]:
    """Vectors and values, the largest first. The Gram matrix is much faster than an SVD."""
    wide = tall.double()
    squares, right = torch.linalg.eigh(wide.T @ wide)
    values = squares.flip(0).clamp_min(max(1e-14 * float(squares[-1]), 1e-60)).sqrt()
    return (wide @ (right.flip(1) / values)).to(tall.dtype), values.to(tall.dtype)


def absolute(matrix: Tensor) -> Tensor:
    """A symmetric matrix with the signs of its eigenvalues dropped."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.abs() @ vectors.T
