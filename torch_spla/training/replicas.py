"""Keeping the replicas of `DistributedDataParallel` on one chain.

DDP averages gradients and nothing else, so the ranks need the same noise and the same terms.
"""

import gc
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .groups import Group, each_parameter
from .shards import is_sharded
from .state import as_real

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")
# The ranks compare their parameters after each of the first steps, and then at intervals.
_FIRST_CHECKS, _CHECK_EVERY = 3, 100


def all_gather(value: T, group: "ProcessGroup | None") -> list[T]:
    """Every rank's `value`, in the order of the ranks."""
    values: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


class Replicas:
    """The ranks that run one chain together. In a single process the methods do nothing."""

    def __init__(self, seed_was_chosen: bool) -> None:
        self.seed_was_chosen = seed_was_chosen
        self._has_agreed = False
        # DDP has one group. FSDP has one for each dimension of its mesh, and no copies to compare.
        self._process_groups: Sequence[ProcessGroup] = ()
        self._has_copies = False
        self._steps = 0

    def note_loaded_seed(self) -> None:
        """A seed from a checkpoint counts as chosen, and the ranks must agree on it anew."""
        self.seed_was_chosen, self._has_agreed = True, False

    def common_seed(self, groups: Sequence[Group], seed: int, steps: int) -> int:
        """The first rank's seed. Only the first call communicates; later ones return `seed`.

        Raises:
            RuntimeError: if the ranks differ in their step counts, or in seeds that were chosen.
        """
        if self._has_agreed:
            return seed
        self._process_groups, self._has_copies = _find_ranks(
            {p for _, p, _ in each_parameter(groups)}
        )
        self._steps = 0
        seeds, chosen, counts = zip(*self._gather((seed, self.seed_was_chosen, steps)), strict=True)
        if len(set(counts)) > 1 or (any(chosen) and len(set(seeds)) > 1):
            raise RuntimeError(
                f"the DDP replicas would drift apart: the ranks have seeds {list(seeds)} and step "
                f"counts {list(counts)}. Give every rank the same seed, or seed=None."
            )
        self._has_agreed = True
        return seeds[0]

    def check_in_sync(self, groups: Sequence[Group]) -> None:
        """Call after each step. Raises RuntimeError if the ranks' parameters are seen to differ."""
        self._steps += 1
        if not self._has_copies or (self._steps > _FIRST_CHECKS and self._steps % _CHECK_EVERY):
            return
        params = {name: as_real(p.detach()) for name, p, _ in each_parameter(groups)}
        checksums = [
            torch.stack([p.sum(dtype=torch.float64), p.norm(dtype=torch.float64)]).nan_to_num()
            for p in params.values()
        ]
        by_rank = self._gather([checksum.tolist() for checksum in checksums])
        for name, values in zip(params, zip(*by_rank, strict=True), strict=True):
            if any(value != values[0] for value in values):
                raise RuntimeError(
                    f"the DDP replicas of parameter {name!r} are drifting apart. Every rank needs "
                    "the same settings, and terms that see the same edges or rows."
                )

    def _gather(self, value: T) -> list[T]:
        values = [value]
        for group in self._process_groups:
            values = [item for part in all_gather(values, group) for item in part]
        return values


def _find_ranks(params: Collection[Tensor]) -> tuple[Sequence["ProcessGroup"], bool]:
    """The process groups that share any of `params`, and whether each rank has a whole copy."""
    if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return (), False
    for p in params:
        if is_sharded(p):
            return p.device_mesh.get_all_groups(), False
    # A parameter has no reference to its DDP wrapper, so scan the garbage collector's objects.
    for candidate in gc.get_objects():
        is_wrapper = issubclass(type(candidate), DistributedDataParallel)
        is_built = is_wrapper and hasattr(candidate, "reducer")
        if is_built and any(p in params for p in candidate.parameters()):
            return [candidate.process_group], True
    return (), False
