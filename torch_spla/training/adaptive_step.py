"""One parameter's step under `lr="auto"`: the adapter plans it, and `auto_step_` takes it."""

import math
from collections.abc import Sequence

from torch import Tensor

from ..adaptation.auto_lr import AutoLRAdapter
from ..kernels.operands import Rule
from ..kernels.randomness import Key
from ..kernels.updates import normal_like
from ..mcmc.auto_step import SUM_X2, auto_step_
from ..terms.base import ProxTerm
from .shards import Shard


def draw_velocity_(velocity: Tensor, x: Tensor, key: Key) -> None:
    """Fill `velocity` with standard normals, from a stream that the step's noise does not use."""
    velocity.copy_(normal_like(x, key._replace(stream=-1 - key.stream)))


def _on_one_rank(sums: Tensor) -> Tensor:
    return sums


def adaptive_step_(
    adapter: AutoLRAdapter,
    x: Tensor,
    grad: Tensor | None,
    state: tuple[Tensor, Tensor],
    terms: Sequence[ProxTerm],
    rule: Rule,
    key: Key,
    shard: Shard | None = None,
) -> bool:
    """Move the chains `x` and their `state`, the velocity and the curvature, in place.

    Returns:
        False if `x` is known not to be finite. Only on the CPU is that checked.
    """
    elements = x.numel() if shard is None else shard.total_elements
    all_reduce = _on_one_rank if shard is None else shard.all_reduce
    adapter.init(key.stream, x, elements, all_reduce)
    auto_rule, starts_baoab, measures = adapter.plan(x, terms, rule, key, all_reduce)
    if starts_baoab:
        velocity, curvature = state
        draw_velocity_(velocity, x, key)
        curvature.clamp_min_(auto_rule.prior)
    sums = auto_step_(x, grad, state, terms, auto_rule, key, measures) if x.numel() else None
    if measures:  # a rank with an empty shard must join the reduction too
        sums = all_reduce(x.new_zeros(3) if sums is None else sums.to(x.dtype))
    adapter.update(key.stream, sums if measures else None)
    return sums is None or not sums.is_cpu or math.isfinite(sums[SUM_X2])
