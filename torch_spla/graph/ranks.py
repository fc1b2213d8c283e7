"""Splitting one graph over the ranks of a `torch.distributed` process group."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import PerformanceWarning
from ..kernels.edges import Edges, breadth_first
from .parts import Part, Summable, Value, order_for_cache

# Quoted, because some builds of torch have no ProcessGroup.
Group: TypeAlias = "dist.ProcessGroup | None"


class RankFailure(RuntimeError):
    """The other ranks cannot be reached, so nothing more can be done together."""


@contextmanager
def _communicating() -> Iterator[None]:
    """Report a failed collective operation as a RankFailure."""
    try:
        yield
    except RuntimeError as error:
        raise RankFailure(f"another rank of the group has failed or left: {error}") from error


def count_ranks(group: Group) -> int:
    """The size of the group, or 1 for None. Raises TypeError for anything else."""
    if group is None:
        return 1
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            "group must be a torch.distributed group that this process is in, such as "
            f"torch.distributed.group.WORLD, got {group!r}"
        )
    return dist.get_world_size(group)


def from_all(value: Value, group: Group) -> list[Value]:
    """All-gather: every rank's `value`, in order of rank."""
    values = [value] * dist.get_world_size(group)
    with _communicating():
        dist.all_gather_object(values, value, group)
    return values


@contextmanager
def failing_together(group: Group) -> Iterator[list[object]]:
    """Raise on every rank if the block raises on any, so that no rank is left waiting.

    The block may add values to the yielded list. ValueError is raised if they differ between ranks.
    """
    must_match: list[object] = []
    if count_ranks(group) == 1:
        yield must_match
        return
    try:
        yield must_match
    except Exception as error:
        from_all((f"{type(error).__name__}: {error}", None), group)
        raise
    digest = hashlib.sha1()
    for value in must_match:
        if isinstance(value, np.ndarray):
            digest.update(np.ascontiguousarray(value).data)
        else:
            digest.update(repr(value).encode())
    must_match.clear()
    reports = from_all((None, digest.digest()), group)
    for rank, (failure, _) in enumerate(reports):
        if failure is not None:
            raise RankFailure(f"rank {rank} of the group failed with {failure}")
    if len(set(reports)) > 1:
        raise ValueError(
            "the ranks of group were given different data or settings; all need the same"
        )


def _partition(edges: Edges, size: int, count: int) -> np.ndarray:
    """Each node's rank: by METIS if it is installed, or else by cutting a breadth-first order."""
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


def _by_metis(pymetis: ModuleType, edges: Edges, size: int, count: int) -> np.ndarray:
    import scipy.sparse

    ends = edges.source.numpy(), edges.target.numpy()
    half = scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), (size, size))
    graph = half + half.T
    del half
    starts, neighbours = (
        part.astype(pymetis.zero_copy_dtype()) for part in (graph.indptr, graph.indices)
    )
    del graph
    work = np.diff(starts) + 10  # a node costs its edges, plus a constant for its own update
    partition = pymetis.part_graph(count, pymetis.CSRAdjacency(starts, neighbours), vweights=work)
    return np.asarray(partition.vertex_part, np.int32)


def _communication_device(group: Group, device: torch.device) -> torch.device:
    """Where tensors must be to be sent: on a GPU for NCCL, and otherwise on the CPU."""
    if dist.get_backend(group) != "nccl":
        return torch.device("cpu")
    return device if device.type == "cuda" else torch.device("cuda")


class SharedPart(Part):
    """One rank's share of a partitioned graph. Every rank must make the same calls, in order."""

    def __init__(
        self, edges: Edges, size: int, group: "dist.ProcessGroup", device: torch.device
    ) -> None:
        self.group, self.rank, self.count = group, dist.get_rank(group), dist.get_world_size(group)
        if size < self.count:
            raise ValueError(f"a graph of {size} nodes cannot be split over {self.count} ranks")
        self._device = _communication_device(group, device)
        owners = np.zeros(size, np.int32)
        with failing_together(group):
            owners = _partition(edges, size, self.count) if self.rank == 0 else owners
        owners = self.total(owners)  # a broadcast, since the other ranks hold zeros
        order = order_for_cache(edges, size)
        order = np.arange(size, dtype=np.int32) if order is None else order
        self._by_rank = [order[owners[order] == rank] for rank in range(self.count)]
        super().__init__(size, self._by_rank[self.rank])

        ends = np.stack([edges.source.numpy(), edges.target.numpy()])
        ends = ends[:, owners[ends[0]] != owners[ends[1]]]
        ends = np.concatenate([ends, ends[::-1]], 1)
        ours, theirs = ends[:, owners[ends[0]] == self.rank]
        # Sender and receiver both sort the boundary nodes by index, so their orders agree.
        borders = [owners[theirs] == rank for rank in range(self.count)]
        sent, received = ([np.unique(end[at]) for at in borders] for end in (ours, theirs))
        self.rows = np.concatenate([self._by_rank[self.rank], *received])
        local_index = np.empty(size, np.int32)
        local_index[self.nodes] = np.arange(self.own)
        self._sent = torch.from_numpy(local_index[np.concatenate(sent)]).long()
        self._splits = [len(part) for part in received], [len(part) for part in sent]

    def total(self, values: Summable) -> Summable:
        if isinstance(values, Tensor):
            return self._all_reduce(values).to(values.device)
        summed = self._all_reduce(torch.from_numpy(np.array(values))).cpu().numpy()
        return summed if isinstance(values, np.ndarray) else summed.take(0)

    def _all_reduce(self, tensor: Tensor) -> Tensor:
        summed = tensor.to(self._device, copy=True, memory_format=torch.contiguous_format)
        with _communicating():
            dist.all_reduce(summed, group=self.group)
        return summed

    def worst(self, value: Value, choose: Callable[..., Value]) -> Value:
        if isinstance(value, tuple):
            return choose(from_all(value, self.group), key=lambda parts: parts[0])
        return choose(from_all(value, self.group))

    def exchange_(self, rows: Tensor) -> None:
        if rows.device == self._device:
            self._sent = self._sent.to(rows.device)
        sent = rows.index_select(0, self._sent.to(rows.device)).to(self._device)
        received = sent.new_empty(len(rows) - self.own, *rows.shape[1:])
        with _communicating():
            dist.all_to_all_single(received, sent, *self._splits, group=self.group)
        rows[self.own :] = received

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        rows = torch.from_numpy(np.resize(values, self.num_rows))
        self.exchange_(rows)
        return rows.numpy()

    def whole(self, values: Tensor) -> Tensor:
        gathered = values.new_empty(self.size, *values.shape[1:])
        for rank, nodes in enumerate(self._by_rank):
            part = values if rank == self.rank else values.new_empty(len(nodes), *values.shape[1:])
            part = part.to(self._device).contiguous()
            with _communicating():
                dist.broadcast(part, dist.get_global_rank(self.group, rank), self.group)
            gathered.index_copy_(0, torch.from_numpy(nodes).long(), part.cpu())
        return gathered
