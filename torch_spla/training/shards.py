"""Parameters that FSDP2 has cut into rows. Each rank moves its own, with their own noise."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor

from ..terms.base import ProxTerm
from ..terms.constraints import Box, is_plain
from ..terms.elementwise import L1, ElasticNet, Gaussian

_ELEMENTWISE = (L1, Gaussian, ElasticNet, Box)


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")


def local(tensor: Any) -> Tensor:
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All ranks must ask together."""
    return tensor.detach().full_tensor() if is_sharded(tensor) else tensor


def require_rows(name: str, p: Any) -> None:
    is_flat = hasattr(p, "_is_flat_param") or hasattr(p, "_fsdp_flattened")
    kinds = [repr(way) for way in getattr(p, "placements", ()) if not way.is_replicate()]
    if is_flat or kinds not in ([], ["Shard(dim=0)"]):
        raise TypeError(
            f"parameter {name!r} is sharded in a way that SPLASampler does not support. It takes "
            "the rows of FSDP2's fully_shard, but not FSDP1 or tensor parallelism."
        )


def require_elementwise(term: ProxTerm, name: str, p: Tensor) -> None:
    if is_sharded(p) and not any(is_plain(term, kind) for kind in _ELEMENTWISE):
        raise TypeError(
            f"{type(term).__name__} cannot act on {name!r}, which is sharded, as it would see "
            "only a part. L1, Gaussian, ElasticNet and Box can; or leave that parameter unsharded."
        )


class Shard:
    """This rank's rows of `p`."""

    def __init__(self, p: Any) -> None:
        mesh, self._shape, self._group, first = p.device_mesh, p.shape, None, 0
        for dim, way in enumerate(p.placements):
            if way.is_shard():
                self._group = mesh.get_group(dim)
                first = mesh.get_local_rank(dim) * -(-len(p) // mesh.size(dim))
        self._rows = slice(first, first + len(local(p))) if p.dim() else ...
        self.offset = first * math.prod(p.shape[1:]) * (1 + p.is_complex())
        self._terms: dict[ProxTerm, ProxTerm] = {}

    def total(self, sums: Tensor) -> Tensor:
        if self._group is not None:
            dist.all_reduce(sums, group=self._group)
        return sums

    def terms(self, terms: Sequence[ProxTerm]) -> list[ProxTerm]:
        """With any tensor of settings cut down to our rows."""
        for term in terms:
            if term._buffers and term not in self._terms:
                self._terms[term] = twin = copy.copy(term)
                twin._buffers = {name: self._own(value) for name, value in term._buffers.items()}
        return [self._terms.get(term, term) for term in terms]

    def _own(self, value: Any) -> Tensor:
        return local(value) if is_sharded(value) else value.expand(self._shape)[self._rows]
