"""Which sites can leave their support as the latents move, and which are outside it for good."""

from collections.abc import Callable, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from .density import bounds, elementwise, hides_its_support, in_support, unwrap, valid_parameter
from .discovery import Discovery
from .replay import Replay

_TAKES_NAN = (dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal)


def _failures(site: Any, parameter: str | None = None) -> Tensor | None:
    """Where the value, or else a parameter, is invalid and not masked. None if we cannot tell."""
    base, mask, _ = unwrap(site)
    if isinstance(base, _TAKES_NAN):
        return None
    try:
        ok = valid_parameter(base, parameter) if parameter else in_support(base, site["value"])
        return ~ok if mask is None else ~ok & mask
    except (AttributeError, RuntimeError, TypeError, ValueError):  # it declares no usable support
        return None


def _varies(runs: Sequence[Discovery], name: str, parts: Callable[[Any], list[Tensor]]) -> bool:
    found = [parts(run.sites[name]) for run in runs]
    if any(runs[0].latents_behind(part) for part in found[0]):
        return True
    return any(
        a is not b and (a.shape != b.shape or not ((a == b) | ((a != a) & (b != b))).all())
        for other in found[1:]
        for a, b in zip(found[0], other, strict=False)
    )


def _require_data(name: str, site: Any) -> None:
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
    """Raises if data or a parameter is invalid whatever the latents are.

    Attributes:
        guards: the sites to check in every run, each with the parameters to check too.
    """

    def __init__(self, runs: Sequence[Discovery], plate_nesting: int | None) -> None:
        """`plate_nesting` is given if the dimensions to the left of the plates are enumerated."""
        self.guards: dict[str, tuple[str, ...]] = {}
        self._data: set[str] = set()
        self._plate_nesting = plate_nesting
        counted = [run.counted() for run in runs]
        for name in dict.fromkeys(name for sites in counted for name in sites):
            self._read(name, [run for run, has in zip(runs, counted, strict=True) if name in has])

    def check_data(self, run: Replay) -> None:
        for name, site in run.counted().items():
            if name in self._data:
                _require_data(name, site)

    def _is_enumerated(self, site: Any, failures: Tensor) -> bool:
        nesting = self._plate_nesting
        return nesting is not None and failures.dim() > nesting + unwrap(site).summed

    def _read(self, name: str, runs: list[Discovery]) -> None:
        site = runs[0].sites[name]
        base = unwrap(site).base
        if isinstance(base, dist.Unit) or not site["value"].numel():
            return
        if hides_its_support(base):
            self.guards[name] = ()
        elif site["is_observed"] and name not in runs[0].latents:
            self._read_observed(name, runs)
        try:
            parameters = [key for key in base.arg_constraints if key in vars(base)]
        except NotImplementedError:
            return
        if "probs" in parameters and "logits" in parameters:  # one was derived from the other
            parameters.remove("logits")
        for key in parameters:
            if elementwise(base.arg_constraints[key]) is not constraints.real:
                self._read_parameter(name, key, runs)

    def _read_observed(self, name: str, runs: list[Discovery]) -> None:
        site = runs[0].sites[name]
        if (failures := _failures(site)) is None:
            return

        def limits(site: Any) -> list[Tensor]:
            base, mask, _ = unwrap(site)
            return [site["value"], *bounds(base.support), *([] if mask is None else [mask])]

        if elementwise(site["fn"].support) is constraints.real:
            if _varies(runs, name, lambda site: [site["value"]]):
                return
        elif _varies(runs, name, limits) or self._is_enumerated(site, failures):
            self.guards[name] = ()
            return
        self._data.add(name)
        if failures.any():
            _require_data(name, site)

    def _read_parameter(self, name: str, key: str, runs: list[Discovery]) -> None:
        """Only one that was seen to be invalid gets a guard, which costs every gradient."""
        site = runs[0].sites[name]
        found = (_failures(run.sites[name], key) for run in runs)
        failures = next((part for part in found if part is not None and part.any()), None)
        if failures is None:
            return
        base = unwrap(site).base

        def limits(site: Any) -> list[Tensor]:
            base = unwrap(site).base
            return [getattr(base, key), *bounds(base.arg_constraints[key])]

        if not self._is_enumerated(site, failures) and not _varies(runs, name, limits):
            raise ValueError(
                f"the site {name!r} has an invalid {key}: its {type(base).__name__} needs "
                f"{base.arg_constraints[key]}"
            )
        if _failures(site) is not None:
            self.guards[name] = (*self.guards.get(name, ()), key)
