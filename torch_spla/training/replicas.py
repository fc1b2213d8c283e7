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

from .shards import is_sharded

_FIRST_CHECKS, _CHECK_EVERY = 3, 100


class Replicas:
    """Under FSDP there is a group for each dimension of the mesh, and nothing to compare."""

    def __init__(self, *groups: Any, compares: bool = True) -> None:
        self.groups, self.steps, self._compares = groups, 0, compares

    @classmethod
    def of(cls, params: Collection[Tensor]) -> "Replicas | None":
        """The ranks over which DDP or FSDP spreads any of `params`."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return None
        for p in filter(is_sharded, params):
            return cls(*p.device_mesh.get_all_groups(), compares=False)  # type: ignore[attr-defined]
        # Nothing leads from a parameter to its wrapper, so look among the live objects, once.
        for candidate in gc.get_objects():
            is_wrapper = issubclass(type(candidate), DistributedDataParallel)
            is_built = is_wrapper and hasattr(candidate, "reducer")
            if is_built and any(p in params for p in candidate.parameters()):
                return cls(candidate.process_group)
        return None

    def _gathered(self, value: Any) -> list[Any]:
        values = [value]
        for group in self.groups:
            parts: list[Any] = [None] * dist.get_world_size(group)
            dist.all_gather_object(parts, values, group)
            values = [item for part in parts for item in part]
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
        if not self._compares or (self.steps > _FIRST_CHECKS and self.steps % _CHECK_EVERY):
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
