"""Starting points at which a model's potential and its gradient are finite."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS, Gradients
from .density import log_prob
from .discovery import RADII, ROUNDS, START_RADIUS, Discovery
from .sites import ModelSites

_FRESH_DRAWS = 3  # before a chain borrows from another, which would make R-hat less telling
_JITTERS = (1.0, 1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-5)
_EXPLAINED = 8  # failures that are looked into


def _around(centre: Sites, radius: float) -> Sites:
    return {name: x + radius * (2 * torch.rand_like(x) - 1) for name, x in centre.items()}


def _is_valid(potential: Callable[[Sites], Tensor], point: Sites) -> bool:
    leaves = {name: x.detach().requires_grad_() for name, x in point.items()}
    try:
        with torch.enable_grad():
            return _is_finite(potential(leaves), leaves)
    except torch.OutOfMemoryError:
        raise
    except REFUSALS:
        return False


def _is_finite(value: Tensor, leaves: Sites) -> bool:
    if not value.isfinite() or not value.requires_grad:
        return bool(value.isfinite())
    grads = torch.autograd.grad(value, [*leaves.values()], retain_graph=True, allow_unused=True)
    return all(grad is None or grad.isfinite().all() for grad in grads)


def _candidate(sites: ModelSites, radius: float | None, lopsided: bool) -> Sites:
    if radius is None:
        try:
            run = Discovery(sites.batches, sites.branches[0], None, sites.shapes).run(sites.model)
            return sites.start | {n: x.detach() for n, x in run.latents.items() if n in sites.start}
        except REFUSALS:
            return sites.start
    # Independent draws would hardly ever make many elements all large, or all positive.
    shift = radius * (2 * float(torch.rand(())) - 1) if lopsided else 0.0
    centre = {name: torch.full_like(x, shift) for name, x in sites.start.items()}
    return _around(centre, abs(shift) / 2 if lopsided else radius)


def _fault(sites: ModelSites, point: Sites) -> str:
    run = Discovery(sites.batches | point, sites.branches[0], START_RADIUS, sites.shapes)
    try:
        run.run(sites.model)
    except REFUSALS as error:
        return f"the model raises after the site {[None, *run.sites][-1]!r}: {error}"
    for name, site in run.counted().items():
        try:
            with torch.enable_grad():
                parts = log_prob(site, sites.supports.guards.get(name))
                # Some of an enumerated site's values may be impossible.
                total = parts.logsumexp(list(range(parts.dim()))) if sites.parallel else parts.sum()
                if not total.isfinite():
                    return f"the log density of the site {name!r} is {float(total.detach())}"
                if not _is_finite(total, run.latents):
                    return (
                        f"the gradient of the site {name!r} is not finite. A mask or torch.where "
                        "does not keep NaN in a parameter or a covariate out of a gradient"
                    )
        except REFUSALS as error:
            return f"the density of the site {name!r} raises: {error}"
    return f"the joint density of the sites {list(run.counted())} is not finite"


def first_start(sites: ModelSites, potential: Callable[[Sites], Tensor], given: Sites) -> Sites:
    """One valid point that agrees with `given`. Raises, naming a site, if none is found."""
    tried = [sites.start | given]
    if _is_valid(potential, tried[0]):
        return tried[0]
    for turn in range(ROUNDS if len(given) < len(sites.start) else 0):
        for radius in RADII:
            point = _candidate(sites, radius, lopsided=turn % 2 == 1) | given
            if _is_valid(potential, point):
                return point
            if len(tried) < _EXPLAINED:
                tried.append(point)
    [(fault, _)] = Counter(_fault(sites, point) for point in tried).most_common(1)
    where = " with these initial_params" if given else ""
    raise ValueError(f"found no valid starting point{where}: {fault}")


def many_starts(
    valid: Sites, count: int, evaluate: Callable[[Sites], tuple[Tensor, Gradients]], given: Sites
) -> Sites:
    """`count` valid points, as far apart as can be found. `valid` is one."""
    x = {name: value.expand(count, *value.shape).clone() for name, value in valid.items()}
    origin = {name: torch.zeros_like(value) for name, value in x.items()}
    fixed = {name: x[name] for name in given}
    found = torch.zeros(count, dtype=torch.bool, device=next(iter(x.values())).device)
    for jitter in (None,) * _FRESH_DRAWS + _JITTERS:
        if jitter is None:
            points = _around(origin, START_RADIUS) | fixed
        else:
            donors = torch.multinomial(found + 1e-9, count, replacement=True)
            points = _around({name: value[donors] for name, value in x.items()}, jitter) | fixed
        values, grads = evaluate(points)
        new = values.isfinite() & ~found
        for grad in grads.values():
            if grad is not None:
                new &= grad.isfinite().reshape(count, -1).all(1)
        for name, value in x.items():
            value[new] = points[name][new]
        found |= new
        if found.all():
            break
    return x
