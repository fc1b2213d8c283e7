"""Stored draws, thinned evenly to stay within a memory budget."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .. import arguments

DEFAULT_MAX_BYTES = 2**30


class DrawStore:
    """Keeps one draw in every `thinning` on the CPU, and doubles `thinning` when it is full.

    Args:
        like: one draw `[chains, ...]` of each site.
        max_bytes: the memory budget.
        expected: the number of draws to come, if it is known.
        limit: the most draws worth keeping, if `expected` is not known.

    Attributes:
        seen: the number of draws offered so far, whether they were kept or not.
        buffers: site -> `[chains, capacity, ...]`.
    """

    def __init__(
        self,
        like: Mapping[str, Tensor],
        max_bytes: int,
        expected: int | None = None,
        limit: int = 2**20,
    ) -> None:
        each = max(1, sum(x.numel() * x.element_size() for x in like.values()))
        self.capacity = min(arguments.count("max_bytes", max_bytes) // each, expected or limit)
        if self.capacity == 0:
            raise ValueError(f"max_bytes={max_bytes} cannot hold one draw, which takes {each}")
        self.thinning = 1 if expected is None else -(-expected // self.capacity)
        self.seen = 0
        # The operating system allocates these pages only when a draw is written to them.
        self.buffers = {
            name: torch.empty(len(x), self.capacity, *x.shape[1:], dtype=x.dtype, device="cpu")
            for name, x in like.items()
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        """Earlier releases pickled `thinning` as `stride`."""
        vars(self).update({"thinning" if key == "stride" else key: v for key, v in state.items()})

    def thin_at_least(self, thinning: int) -> None:
        """Raise the thinning. Call it before the first draw is added."""
        self.thinning = max(self.thinning, thinning)

    def chains_innermost(self, name: str, device: torch.device) -> Tensor:
        """Lay a site out as `[slots, elements, chains]` for a kernel to fill. Call it first."""
        chains, *shape = self.buffers[name].shape
        memory = self.buffers[name].new_empty(*shape, chains, device=device)
        self.buffers[name] = memory.movedim(-1, 0)
        return memory.view(self.capacity, -1, chains)

    def make_room(self, coming: int) -> None:
        """Drop every second stored draw until `coming` more draws fit."""
        while (self.seen + coming) // self.thinning > self.capacity:
            for buffer in self.buffers.values():
                for slot in range(self.seen // self.thinning // 2):
                    buffer[:, slot] = buffer[:, 2 * slot + 1]
            self.thinning *= 2

    def add(self, draw: Mapping[str, Tensor]) -> None:
        self.make_room(1)
        slot, skipped = divmod(self.seen + 1, self.thinning)
        if not skipped:
            for name, x in draw.items():
                self.buffers[name][:, slot - 1] = x
        self.seen += 1

    def add_block(self, draws: Mapping[str, Tensor], count: int) -> None:
        """Count `count` draws, and store `draws[count, chains, ...]`. Kernels store other sites."""
        self.make_room(count)
        slot, skipped = divmod(self.seen, self.thinning)
        self.seen += count
        for name, x in draws.items():
            kept = x[self.thinning - 1 - skipped :: self.thinning].transpose(0, 1)
            self.buffers[name][:, slot : self.seen // self.thinning] = kept

    def restore(self, stored: Mapping[str, Tensor], thinning: int, seen: int) -> None:
        """Continue from a checkpoint's `stored` draws."""
        count = seen // thinning
        if count > self.capacity:
            raise ValueError(f"its {count} draws do not fit in max_bytes")
        if any(stored[name].shape != kept[:, :count].shape for name, kept in self.buffers.items()):
            raise ValueError("its draws are damaged")
        for name, kept in self.buffers.items():
            kept[:, :count] = stored[name]
        self.thinning, self.seen = thinning, seen

    def views(self) -> dict[str, Tensor]:
        """The stored draws `[chains, draws, ...]`, on the devices of the buffers."""
        return {name: kept[:, : self.seen // self.thinning] for name, kept in self.buffers.items()}

    def stored(self) -> dict[str, Tensor]:
        """The stored draws `[chains, draws, ...]`, on the CPU."""
        return {name: kept.cpu() for name, kept in self.views().items()}
