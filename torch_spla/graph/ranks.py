"""One graph over the ranks of a `torch.distributed` group."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import PerformanceWarning
from ..kernels.edges import Edges, breadth_first
from .parts import Part, order_for_cache


class RankFailure(RuntimeError):
    """The other ranks cannot be reached, so nothing more can be done together."""


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankFailure(f"another rank of the group has failed or left: {error}") from error


def count_ranks(group: Any) -> int:
    if group is None:
        return 1
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            "group must be a torch.distributed group that this process is in, such as "
            f"torch.distributed.group.WORLD, got {group!r}"
        )
    return dist.get_world_size(group)


def from_all(value: Any, group: Any) -> list[Any]:
    values = [None] * dist.get_world_size(group)
    with _talking():
        dist.all_gather_object(values, value, group)
    return values


@contextmanager
def failing_together(group: Any) -> Iterator[list[Any]]:
    """An error on one rank is raised on all. What the block lists must be the same on all."""
    alike: list[Any] = []
    if count_ranks(group) == 1:
        yield alike
        return
    try:
        yield alike
    except Exception as error:
        from_all((f"{type(error).__name__}: {error}", None), group)
        raise
    digest = hashlib.sha1()
    for value in alike:
        is_array = isinstance(value, np.ndarray)
        digest.update(np.ascontiguousarray(value).data if is_array else repr(value).encode())
    alike.clear()
    reports = from_all((None, digest.digest()), group)
    for rank, (failure, _) in enumerate(reports):
        if failure is not None:
            raise RankFailure(f"rank {rank} of the group failed with {failure}")
    if len(set(reports)) > 1:
        raise ValueError(
            "the ranks of group were given different data or settings; all need the same"
        )


def _owners(edges: Edges, size: int, count: int) -> np.ndarray:
    """Each node's rank."""
    try:
        import pymetis
    except ImportError:
        warnings.warn(
            "without METIS the ranks exchange more than they need to: pip install pymetis",
            PerformanceWarning,
            stacklevel=2,
        )
    else:
        owners = _by_metis(pymetis, edges, size, count)
        if np.bincount(owners, minlength=count).all():
            return owners
    owners = np.empty(size, np.int32)
    owners[breadth_first(edges, size)] = np.arange(size) * count // size
    return owners


def _by_metis(pymetis: Any, edges: Edges, size: int, count: int) -> np.ndarray:
    import scipy.sparse

    ends = edges.source.numpy(), edges.target.numpy()
    half = scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), (size, size))
    graph = half + half.T
    del half
    starts, neighbours = (
        part.astype(pymetis.zero_copy_dtype()) for part in (graph.indptr, graph.indices)
    )
    del graph
    work = np.diff(starts) + 10
    found = pymetis.part_graph(count, pymetis.CSRAdjacency(starts, neighbours), vweights=work)
    return np.asarray(found.vertex_part, np.int32)


class SharedPart(Part):
    def __init__(self, edges: Edges, size: int, group: Any, device: torch.device) -> None:
        self.group, self.rank, self.count = group, dist.get_rank(group), dist.get_world_size(group)
        if size < self.count:
            raise ValueError(f"a graph of {size} nodes cannot be split over {self.count} ranks")
        is_nccl = dist.get_backend(group) == "nccl"
        self._device = (
            torch.device("cpu")
            if not is_nccl
            else device
            if device.type == "cuda"
            else torch.device("cuda")
        )
        owners = np.zeros(size, np.int32)
        with failing_together(group):
            owners = _owners(edges, size, self.count) if self.rank == 0 else owners
        owners = self.total(owners)
        order = order_for_cache(edges, size)
        order = np.arange(size, dtype=np.int32) if order is None else order
        self._by_rank = [order[owners[order] == rank] for rank in range(self.count)]
        super().__init__(size, self._by_rank[self.rank])

        ends = np.stack([edges.source.numpy(), edges.target.numpy()])
        ends = ends[:, owners[ends[0]] != owners[ends[1]]]
        ends = np.concatenate([ends, ends[::-1]], 1)
        ours, theirs = ends[:, owners[ends[0]] == self.rank]
        # Both sides list a boundary in the order of its nodes' numbers.
        borders = [owners[theirs] == rank for rank in range(self.count)]
        sent, received = ([np.unique(end[at]) for at in borders] for end in (ours, theirs))
        self.rows = np.concatenate([self.nodes, *received])
        place = np.empty(size, np.int32)
        place[self.nodes] = np.arange(self.own)
        self._sent = torch.from_numpy(place[np.concatenate(sent)]).long()
        self._splits = [len(part) for part in received], [len(part) for part in sent]

    def total(self, values: Any) -> Any:
        is_tensor = isinstance(values, Tensor)
        tensor = values if is_tensor else torch.from_numpy(np.array(values))
        summed = tensor.to(self._device, copy=True, memory_format=torch.contiguous_format)
        with _talking():
            dist.all_reduce(summed, group=self.group)
        return summed.to(tensor.device) if is_tensor else summed.cpu().numpy()[()]

    def worst(self, verdict: Any, choose: Callable[..., Any]) -> Any:
        if isinstance(verdict, tuple):
            return choose(from_all(verdict, self.group), key=lambda parts: parts[0])
        return choose(from_all(verdict, self.group))

    def exchange_(self, rows: Tensor) -> None:
        if rows.device == self._device:
            self._sent = self._sent.to(rows.device)
        sent = rows.index_select(0, self._sent.to(rows.device)).to(self._device)
        received = sent.new_empty(len(rows) - self.own, *rows.shape[1:])
        with _talking():
            dist.all_to_all_single(received, sent, *self._splits, group=self.group)
        rows[self.own :] = received

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        rows = torch.from_numpy(np.resize(values, len(self.rows)))
        self.exchange_(rows)
        return rows.numpy()

    def whole(self, values: Tensor) -> Tensor:
        found = values.new_empty(self.size, *values.shape[1:])
        for rank, nodes in enumerate(self._by_rank):
            part = values if rank == self.rank else values.new_empty(len(nodes), *values.shape[1:])
            part = part.to(self._device).contiguous()
            with _talking():
                dist.broadcast(part, dist.get_global_rank(self.group, rank), self.group)
            found.index_copy_(0, torch.from_numpy(nodes).long(), part.cpu())
        return found
