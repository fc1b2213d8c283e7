"""Keeping the replicas of `DistributedDataParallel` on one chain.

DDP averages gradients and nothing else, so the ranks need the same noise and the same terms.
"""

import gc
from collections.abc import Collection, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

_FIRST_CHECKS, _CHECK_EVERY = 3, 100


def refuse_sharded(name: str, p: Tensor) -> None:
    if hasattr(p, "placements") or hasattr(p, "_is_flat_param") or hasattr(p, "_fsdp_flattened"):
        raise TypeError(
            f"parameter {name!r} is sharded (DTensor or FSDP), which SPLASampler does not support: "
            "its shards would get equal noise, and a term would see only a part. Use DDP."
        )


class Replicas:
    def __init__(self, group: Any) -> None:
        self.group, self.steps = group, 0

    @classmethod
    def of(cls, params: Collection[Tensor]) -> "Replicas | None":
        """The ranks over which DDP replicates any of `params`."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return None
        # Nothing leads from a parameter to its wrapper, so look among the live objects, once.
        for candidate in gc.get_objects():
            is_wrapper = issubclass(type(candidate), DistributedDataParallel)
            is_built = is_wrapper and hasattr(candidate, "reducer")
            if is_built and any(p in params for p in candidate.parameters()):
                return cls(candidate.process_group)
        return None

    def _gathered(self, value: Any) -> list[Any]:
        values = [None] * dist.get_world_size(self.group)
        dist.all_gather_object(values, value, self.group)
        return values

    def common_seed(self, seed: int, was_chosen: bool, steps: int) -> int:
        """The first rank's seed, unless the user chose seeds that differ."""
        seeds, chosen, counts = zip(*self._gathered((seed, was_chosen, steps)), strict=True)
        if len(set(counts)) > 1 or (any(chosen) and len(set(seeds)) > 1):
            raise RuntimeError(
                f"the DDP replicas would drift apart: the ranks have seeds {list(seeds)} and step "
                f"counts {list(counts)}. Give every rank the same seed, or seed=None."
            )
        return seeds[0]

    def check(self, params: Mapping[str, Tensor]) -> None:
        """After a step: at first and then now and then, compare the ranks' parameters."""
        self.steps += 1
        if self.steps > _FIRST_CHECKS and self.steps % _CHECK_EVERY:
            return
        norms = [
            torch.stack([p.sum(dtype=torch.float64), p.norm(dtype=torch.float64)]).nan_to_num()
            for p in params.values()
        ]
        by_rank = self._gathered([norm.tolist() for norm in norms])
        for name, values in zip(params, zip(*by_rank, strict=True), strict=True):
            if any(value != values[0] for value in values):
                raise RuntimeError(
                    f"the DDP replicas of parameter {name!r} are drifting apart. Every rank needs "
                    "the same settings, and terms that see the same edges or rows."
                )
