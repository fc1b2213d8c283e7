"""Parameters that FSDP2 has sharded by rows.

Each rank moves its own rows, with the noise that they would get in an unsharded run.
"""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeGuard, cast

import torch.distributed as dist
from torch import Tensor

from ..terms.base import ProxTerm
from ..terms.constraints import Box, is_plain
from ..terms.elementwise import L1, ElasticNet, Gaussian

if TYPE_CHECKING:  # slow to import, and absent from some builds of torch
    from torch.distributed.tensor import DTensor

_ELEMENTWISE = (L1, Gaussian, ElasticNet, Box)


def is_sharded(tensor: Tensor) -> TypeGuard["DTensor"]:
    return hasattr(tensor, "placements")


def local(tensor: Tensor) -> Tensor:
    """This rank's part of `tensor`. It shares its memory."""
    return cast("DTensor", tensor.detach()).to_local() if is_sharded(tensor) else tensor


def whole(tensor: Tensor) -> Tensor:
    """All of `tensor`. If it is sharded, all ranks must call this together."""
    return cast("DTensor", tensor.detach()).full_tensor() if is_sharded(tensor) else tensor


def require_row_sharding(name: str, p: Tensor) -> None:
    """Raise TypeError if `p` is sharded in any other way than by FSDP2's rows."""
    is_fsdp1 = hasattr(p, "_is_flat_param") or hasattr(p, "_fsdp_flattened")
    placements = p.placements if is_sharded(p) else ()
    splits = [repr(placement) for placement in placements if not placement.is_replicate()]
    if is_fsdp1 or splits not in ([], ["Shard(dim=0)"]):
        raise TypeError(
            f"parameter {name!r} is sharded in a way that SPLASampler does not support. It takes "
            "the rows of FSDP2's fully_shard, but not FSDP1 or tensor parallelism."
        )


def require_elementwise(term: ProxTerm, name: str, p: Tensor) -> None:
    """Raise TypeError if `p` is sharded and `term` may couple its elements."""
    if is_sharded(p) and not any(is_plain(term, kind) for kind in _ELEMENTWISE):
        raise TypeError(
            f"{type(term).__name__} cannot act on {name!r}, which is sharded, as it would see "
            "only a part. L1, Gaussian, ElasticNet and Box can; or leave that parameter unsharded."
        )


class Shard:
    """This rank's rows of `p`.

    Attributes:
        offset: the index of its first element in the whole parameter.
        total_elements: of the whole parameter. In both, a complex number counts as two.
    """

    def __init__(self, p: "DTensor") -> None:
        mesh, first_row = p.device_mesh, 0
        self._shape, self._group = p.shape, None
        for dim, placement in enumerate(p.placements):
            if placement.is_shard():
                self._group = mesh.get_group(dim)
                rows_per_rank = -(-len(p) // mesh.size(dim))
                first_row = mesh.get_local_rank(dim) * rows_per_rank
        self._rows = slice(first_row, first_row + len(local(p))) if p.dim() else ...
        reals = 2 if p.is_complex() else 1
        self.offset = first_row * math.prod(p.shape[1:]) * reals
        self.total_elements = p.numel() * reals
        self._local_terms: dict[ProxTerm, ProxTerm] = {}

    def all_reduce(self, sums: Tensor) -> Tensor:
        """Sum `sums` over the ranks that share the parameter, in place."""
        if self._group is not None:
            dist.all_reduce(sums, group=self._group)
        return sums

    def local_terms(self, terms: Sequence[ProxTerm]) -> list[ProxTerm]:
        """`terms`, where each one with tensor settings is a copy that has only this rank's rows."""
        for term in terms:
            if term not in self._local_terms:
                self._local_terms[term] = self._localized(term)
        return [self._local_terms[term] for term in terms]

    def _localized(self, term: ProxTerm) -> ProxTerm:
        buffers = {
            name: local(value) if is_sharded(value) else value.expand(self._shape)[self._rows]
            for name, value in term.named_buffers(recurse=False, remove_duplicate=False)
        }
        if not buffers:
            return term
        localized = copy.copy(term)
        # A shallow copy shares torch's table of buffers, and there is no public way to replace it.
        localized._buffers = dict(buffers)
        return localized
