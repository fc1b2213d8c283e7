"""Finds the sites that can leave their support as the latents move, and validates the rest."""

from collections.abc import Callable, Sequence

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from .density import (
    bounds,
    elementwise,
    in_support,
    overstates_support,
    support_of,
    unwrap,
    valid_parameter,
)
from .discovery import Discovery
from .messages import SampleSite
from .replay import Replay

_TAKES_NAN = (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)


def _failures(site: SampleSite, parameter: str | None = None) -> Tensor | None:
    """Where the value, or the named parameter, is invalid and not masked. None if unknown."""
    base, mask, _ = unwrap(site)
    if isinstance(base, _TAKES_NAN):
        return None
    try:
        ok = valid_parameter(base, parameter) if parameter else in_support(base, site["value"])
        return ~ok if mask is None else ~ok & mask
    except (AttributeError, RuntimeError, TypeError, ValueError):  # it declares no usable support
        return None


def _varies(
    runs: Sequence[Discovery], name: str, parts: Callable[[SampleSite], list[Tensor]]
) -> bool:
    """Whether the tensors that `parts` takes from a site depend on the latents."""
    per_run = [parts(run.sites[name]) for run in runs]
    if any(runs[0].latents_affecting(part) for part in per_run[0]):
        return True
    return any(
        a is not b and (a.shape != b.shape or not ((a == b) | ((a != a) & (b != b))).all())
        for other in per_run[1:]
        for a, b in zip(per_run[0], other, strict=False)
    )


def _require_valid_data(name: str, site: SampleSite) -> None:
    """Raise a ValueError if an unmasked observation is outside the support."""
    if (failures := _failures(site)) is None or not failures.any():
        return
    base, value = unwrap(site).base, site["value"]
    shape = torch.broadcast_shapes(
        failures.shape, value.shape[: value.dim() - len(base.event_shape)]
    )
    bad = value.expand(shape + base.event_shape)[failures.expand(shape)]
    if bad.isnan().any():
        raise ValueError(
            f"the site {name!r} holds NaN. Leave missing observations out, or mask them with "
            "poutine.mask or obs_mask."
        )
    raise ValueError(
        f"the site {name!r} observes {bad[0].tolist()}, which is outside the support of its "
        f"{type(base).__name__}, {base.support}. Correct or mask such data; if it is meant, write "
        "the density with pyro.factor."
    )


class Supports:
    """Decides which checks of supports and parameters each evaluation of the model needs.

    Args:
        runs: Runs of the model at different values of the latents.
        plate_nesting: The number of plate dimensions, if those to their left are enumerated.

    Attributes:
        guards: The sites whose value is checked on every run, each with the parameters to check.

    Raises:
        ValueError: If data or a parameter is invalid whatever the latents are.
    """

    def __init__(self, runs: Sequence[Discovery], plate_nesting: int | None) -> None:
        self.guards: dict[str, tuple[str, ...]] = {}
        self._data: set[str] = set()  # observed sites whose validity does not depend on latents
        self._plate_nesting = plate_nesting
        per_run = [run.density_sites() for run in runs]
        for name in dict.fromkeys(name for sites in per_run for name in sites):
            self._analyse(
                name, [run for run, sites in zip(runs, per_run, strict=True) if name in sites]
            )

    def check_data(self, run: Replay) -> None:
        """Validate the observations of another run, such as one on another batch."""
        for name, site in run.density_sites().items():
            if name in self._data:
                _require_valid_data(name, site)

    def _is_enumerated(self, site: SampleSite, failures: Tensor) -> bool:
        nesting = self._plate_nesting
        return nesting is not None and failures.dim() > nesting + unwrap(site).reinterpreted_dims

    def _analyse(self, name: str, runs: list[Discovery]) -> None:
        site = runs[0].sites[name]
        base = unwrap(site).base
        if isinstance(base, dist.Unit) or not site["value"].numel():
            return
        if overstates_support(base):
            self.guards[name] = ()
        elif site["is_observed"] and name not in runs[0].latents:
            self._analyse_observed(name, runs)
        try:
            parameters = [key for key in base.arg_constraints if key in vars(base)]
        except NotImplementedError:
            return
        if "probs" in parameters and "logits" in parameters:  # one was derived from the other
            parameters.remove("logits")
        for key in parameters:
            if elementwise(base.arg_constraints[key]) is not constraints.real:
                self._analyse_parameter(name, key, runs)

    def _analyse_observed(self, name: str, runs: list[Discovery]) -> None:
        site = runs[0].sites[name]
        if (failures := _failures(site)) is None:
            return

        def limits(site: SampleSite) -> list[Tensor]:
            base, mask, _ = unwrap(site)
            masks = [mask] if isinstance(mask, Tensor) else []
            return [site["value"], *bounds(support_of(base)), *masks]

        if elementwise(support_of(site["fn"])) is constraints.real:
            if _varies(runs, name, lambda site: [site["value"]]):
                return
        elif _varies(runs, name, limits) or self._is_enumerated(site, failures):
            self.guards[name] = ()
            return
        self._data.add(name)
        if failures.any():
            _require_valid_data(name, site)

    def _analyse_parameter(self, name: str, key: str, runs: list[Discovery]) -> None:
        """Guard a parameter only if a run showed it invalid, since guards slow every gradient."""
        site = runs[0].sites[name]
        per_run = (_failures(run.sites[name], key) for run in runs)
        failures = next((part for part in per_run if part is not None and part.any()), None)
        if failures is None:
            return
        base = unwrap(site).base

        def limits(site: SampleSite) -> list[Tensor]:
            base = unwrap(site).base
            return [getattr(base, key), *bounds(base.arg_constraints[key])]

        if not self._is_enumerated(site, failures) and not _varies(runs, name, limits):
            raise ValueError(
                f"the site {name!r} has an invalid {key}: its {type(base).__name__} needs "
                f"{base.arg_constraints[key]}"
            )
        if _failures(site) is not None:
            self.guards[name] = (*self.guards.get(name, ()), key)
