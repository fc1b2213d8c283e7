"""One loader's batches for several chains. Each chain sees all of them, in an order of its own."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Batch = Any  # whatever the user's loader yields
Loader = Iterable[Batch]

_SHUFFLE_BLOCK = 8  # batches that are held in memory at once, and shuffled among themselves


class ChainBatches(NamedTuple):
    """The data of one step."""

    batches: list[Batch]  # one for each chain, all of one shape
    weight: float  # multiplies their loss


class _WeightedBatch(NamedTuple):
    batch: Batch
    weight: float


class _EpochWeights(NamedTuple):
    """Weights of the mean loss under which every row counts equally, also in a short last batch."""

    full: float = 1.0
    last: float = 1.0
    num_batches: int = 0  # 0 if the last batch needs no weight of its own


def count_rows(loader: Any) -> int:
    """The length of `loader.dataset`, which need not belong to a `DataLoader`."""
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        raise TypeError(
            "num_data must be given, as loader has no dataset with a length: it is the number of "
            "rows over which the loss is a mean"
        ) from None


def _epoch_weights(loader: Any) -> _EpochWeights:
    """Equal weights, unless `loader` has the attributes of a `DataLoader` with a short batch."""
    try:
        rows, size, count = len(loader.sampler), loader.batch_size, len(loader)
        if loader.drop_last or not rows % size:
            return _EpochWeights()
    except (AttributeError, TypeError):
        return _EpochWeights()
    return _EpochWeights(size * count / rows, rows % size * count / rows, count)


def _to_device(leaf: Batch, device: torch.device) -> Batch:
    """Hugging Face's and PyG's batches are not pytrees, but have a `to` of their own."""
    can_move = isinstance(leaf, Tensor) or (device.type != "cpu" and hasattr(leaf, "to"))
    return leaf.to(device) if can_move else leaf


def _cycle(loader: Loader, device: torch.device) -> Iterator[_WeightedBatch]:
    full, last, num_batches = _epoch_weights(loader)
    while True:
        number = 0
        for number, batch in enumerate(loader, 1):
            moved = pytree.tree_map(lambda leaf: _to_device(leaf, device), batch)
            yield _WeightedBatch(moved, last if number == num_batches else full)
        if not number:
            raise ValueError("loader has no batches; if it is an iterator, it has run out")


def _signature(item: _WeightedBatch) -> Hashable:
    """Batches with the same signature can be stacked, and so be used in the same step."""
    leaves = pytree.tree_leaves(item.batch)
    return item.weight, *(leaf.shape if isinstance(leaf, Tensor) else None for leaf in leaves)


def batches_for(loader: Loader, chains: int, device: torch.device) -> Iterator[ChainBatches]:
    """Each step's batches, without end. The chains' orders come from torch's global generator."""
    stream = _cycle(loader, device)
    while True:
        block = list(islice(stream, _SHUFFLE_BLOCK if chains > 1 else 1))
        by_signature = defaultdict(list)
        for index, item in enumerate(block):
            by_signature[_signature(item)].append(index)
        picks: dict[int, list[int]] = {}  # for each step of the block, each chain's batch
        for indices in by_signature.values():
            orders = torch.rand(len(indices), chains, device="cpu").argsort(0).tolist()
            for index, row in zip(indices, orders, strict=True):
                picks[index] = [indices[i] for i in row]
        for index, item in enumerate(block):
            yield ChainBatches([block[pick].batch for pick in picks[index]], item.weight)
