"""Counter-based random numbers: every draw is a function of a `Key`."""

import hashlib
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor


class Key(NamedTuple):
    """Identifies the noise of one tensor at one step. `stream` tells the tensors apart."""

    seed: int
    step: int
    stream: int
    offset: int = 0  # the index of a shard's first element in the whole tensor

    def derive(self, purpose: int) -> int:
        """A seed below 2**63, unrelated to that of any other key or purpose."""
        words = (*self[:3], purpose, *([self.offset] if self.offset else []))
        digest = hashlib.blake2b(struct.pack(f"<{len(words)}q", *words), digest_size=8).digest()
        return int.from_bytes(digest, "little") >> 1


def device_normal(x: Tensor, seed: int) -> Tensor:
    """Standard normal noise shaped like `x`, from the device's own generator."""
    generator = None if x.is_meta else torch.Generator(x.device).manual_seed(seed)
    return torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators of the CPU and of `device` for a block, then restore them."""
    on_device = device.type not in ("cpu", "meta")
    cpu_state = torch.default_generator.get_state()
    torch.default_generator.manual_seed(seed)
    if on_device:
        module = torch.get_device_module(device)
        device_state = module.get_rng_state(device)
        module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
    try:
        yield
    finally:
        torch.default_generator.set_state(cpu_state)
        if on_device:
            module.set_rng_state(device_state, device)
