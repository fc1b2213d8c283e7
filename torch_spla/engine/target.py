"""What `sample` runs on: a loss written for one chain, evaluated for all of them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..terms.base import ProxTerm
from .chains import Sites, require_scalar


def loop_chains(function: Callable[[Sites], Any], x: Sites) -> Any:
    """What `vmap(function)(x)` returns, for a function that gives a tensor or a dict of them."""
    rows = zip(*(value.unbind() for value in x.values()), strict=True)
    results = [function(dict(zip(x, row, strict=True))) for row in rows]
    if isinstance(results[0], dict):
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}
    return torch.stack(results)


class Target:
    """exp(-loss - terms) over named sites."""

    randomness = "different"  # each chain draws its own mini-batch, so chains stay independent

    def __init__(self, loss: Callable[[Sites], Tensor] | None, terms: dict[str, list[ProxTerm]]):
        self.loss, self.terms, self.vectorised = loss, terms, True
        self.kinked: set[str] = set()  # sites in which the loss itself is known not to be smooth

    def _scalar(self, x: Sites) -> Tensor:
        assert self.loss is not None
        return require_scalar(self.loss(x))

    def probe(self, x: Sites) -> None:
        """Check the loss at the first chain of `x`, and find out whether `vmap` can map it."""
        one = {name: value[:1] for name, value in x.items()}
        grads = self.exact_gradient(one, vectorised=False)
        for name, grad in grads.items():
            if grad is None and not self.terms[name]:
                raise ValueError(
                    f"neither the loss nor any term depends on {name!r}, so it has no posterior"
                )
            if grad is not None and not grad.isfinite().all():
                raise ValueError("the loss or its gradient is not finite at the initial values")
        try:
            self.exact_gradient({name: torch.cat([row, row]) for name, row in one.items()}, True)
        except Exception:  # the loop above ran, so it is `vmap` that the loss does not allow
            self.vectorised = False

    def map(self, function: Callable[[Sites], Any], x: Sites, vectorised: bool) -> Any:
        if vectorised and len(next(iter(x.values()))) > 1:
            return torch.func.vmap(function, randomness=self.randomness)(x)
        return loop_chains(function, x)

    def exact_gradient(self, x: Sites, vectorised: bool) -> dict[str, Tensor | None]:
        """The gradient at each chain; NaN where the loss is not finite. Integers pass through."""
        if self.loss is None:
            return dict.fromkeys(x)
        leaves = {n: v.detach().requires_grad_() for n, v in x.items() if v.is_floating_point()}
        with torch.enable_grad():
            values = self.map(self._scalar, x | leaves, vectorised)
            if not values.requires_grad:
                return dict.fromkeys(leaves)
            # autograd.grad, as backward would fill the `grad` of the user's other tensors.
            grads = list(torch.autograd.grad(values.sum(), [*leaves.values()], allow_unused=True))
        first = next((index for index, grad in enumerate(grads) if grad is not None), None)
        # Off the CPU, looking at the values would make the host wait.
        if first is not None and not (values.is_cpu and math.isfinite(values.detach().sum())):
            poison = (values.detach() * 0).to(grads[first].dtype)
            grads[first] = grads[first] + poison.view(-1, *[1] * (grads[first].dim() - 1))
        return dict(zip(leaves, grads, strict=True))

    def gradient(self, x: Sites) -> dict[str, Tensor | None]:
        """The gradient at each chain, or an unbiased estimate of it."""
        return self.exact_gradient(x, self.vectorised)

    def describe(self) -> dict[str, Any]:
        """Entries for the posterior's `info`."""
        return {}

    def recentre(self, x: Sites) -> None:
        """Warm-up's hint that the chains are now near `x`, for a target that can use it."""

    def constrain(self, x: Sites) -> Sites:
        """The values that users see, of the sites where those differ from the sampled ones."""
        return {}
