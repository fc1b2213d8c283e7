"""Finds starting points at which a model's potential and its gradient are finite."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS, Gradients
from ..terms.base import ProxTerm
from ..terms.elementwise import L1
from .density import log_prob
from .discovery import START_SEARCH, Discovery
from .sites import ModelSites


def _uniform_around(centre: Sites, radius: float) -> Sites:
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


def _candidate(sites: ModelSites, radius: float | None, shifted: bool) -> Sites:
    """A random point within `radius`, or from the prior. `shifted` adds a common offset."""
    if radius is None:
        try:
            run = Discovery(sites.batches, sites.branches[0], None, sites.shapes).run(sites.model)
            return sites.start | {n: x.detach() for n, x in run.latents.items() if n in sites.start}
        except REFUSALS:
            return sites.start
    # Some models need all elements large or all positive, which independent draws rarely give.
    shift = radius * (2 * float(torch.rand(())) - 1) if shifted else 0.0
    centre = {name: torch.full_like(x, shift) for name, x in sites.start.items()}
    return _uniform_around(centre, abs(shift) / 2 if shifted else radius)


def _diagnose(sites: ModelSites, point: Sites) -> str:
    """Say which site makes the point invalid, and how."""
    run = Discovery(sites.batches | point, sites.branches[0], START_SEARCH.radius, sites.shapes)
    try:
        run.run(sites.model)
    except REFUSALS as error:
        return f"the model raises after the site {[None, *run.sites][-1]!r}: {error}"
    for name, site in run.density_sites().items():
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
    return f"the joint density of the sites {list(run.density_sites())} is not finite"


def find_valid_start(
    sites: ModelSites, potential: Callable[[Sites], Tensor], given: Sites
) -> Sites:
    """One valid point that agrees with `given`. Raises, naming a site, if none is found."""
    tried = [sites.start | given]
    if _is_valid(potential, tried[0]):
        return tried[0]
    for attempt in range(START_SEARCH.rounds if len(given) < len(sites.start) else 0):
        for radius in START_SEARCH.radii:
            point = _candidate(sites, radius, shifted=attempt % 2 == 1) | given
            if _is_valid(potential, point):
                return point
            if len(tried) < START_SEARCH.diagnosed_failures:
                tried.append(point)
    [(cause, _)] = Counter(_diagnose(sites, point) for point in tried).most_common(1)
    where = " with these initial_params" if given else ""
    raise ValueError(f"found no valid starting point{where}: {cause}")


def dispersed_starts(
    valid: Sites,
    count: int,
    evaluate: Callable[[Sites], tuple[Tensor, Gradients]],
    given: Sites,
    centres: Mapping[str, Tensor | float],
) -> Sites:
    """`count` valid points around `centres` or zero that agree with `given`, or else `valid`."""
    x = {name: value.expand(count, *value.shape).clone() for name, value in valid.items()}
    origin = {name: torch.zeros_like(value) + centres.get(name, 0.0) for name, value in x.items()}
    fixed = {name: x[name] for name in given}
    is_done = torch.zeros(count, dtype=torch.bool, device=next(iter(x.values())).device)
    for jitter in (None,) * START_SEARCH.independent_tries + START_SEARCH.jitters:
        if jitter is None:
            points = _uniform_around(origin, START_SEARCH.radius) | fixed
        else:
            donors = torch.multinomial(is_done + 1e-9, count, replacement=True)
            points = (
                _uniform_around({name: value[donors] for name, value in x.items()}, jitter) | fixed
            )
        values, grads = evaluate(points)
        new = values.isfinite() & ~is_done
        for grad in grads.values():
            if grad is not None:
                new &= grad.isfinite().reshape(count, -1).all(1)
        for name, value in x.items():
            value[new] = points[name][new]
        is_done |= new
        if is_done.all():
            break
    return x


def within_priors(x: Tensor, terms: Sequence[ProxTerm]) -> Tensor:
    """Shrink a site's starts to the scale of its Laplace prior, where that is below 1."""
    for term in terms:
        if type(term) is L1:
            sd = (term.precision(x) + torch.zeros_like(x[0])).rsqrt()
            x = torch.where(sd < 1, term.setting("center", x) + sd * x, x)
    return x
