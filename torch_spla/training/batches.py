"""One loader's batches for several chains. Each chain sees all of them, in an order of its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

_BLOCK = 8  # batches that are held at a time, and shuffled among themselves

Weighted = tuple[Any, float]


def count_rows(loader: Any) -> int:
    try:
        return len(loader.dataset)
    except (AttributeError, TypeError):
        raise TypeError(
            "num_data must be given, as loader has no dataset with a length: it is the number of "
            "rows over which the loss is a mean"
        ) from None


def _weights(loader: Any) -> tuple[float, float, int]:
    """Of a full batch and of the last, and their number. Each row then counts the same."""
    try:
        rows, size, count = len(loader.sampler), loader.batch_size, len(loader)
        if loader.drop_last or not rows % size:
            return 1.0, 1.0, count
    except (AttributeError, TypeError):
        return 1.0, 1.0, 0
    return size * count / rows, rows % size * count / rows, count


def _to(leaf: Any, device: torch.device) -> Any:
    """Hugging Face's and PyG's batches have a `to` of their own."""
    return (
        leaf.to(device)
        if isinstance(leaf, Tensor) or (device.type != "cpu" and hasattr(leaf, "to"))
        else leaf
    )


def _endless(loader: Iterable[Any], device: torch.device) -> Iterator[Weighted]:
    full, last, count = _weights(loader)
    while True:
        number = 0
        for number, batch in enumerate(loader, 1):
            moved = pytree.tree_map(lambda leaf: _to(leaf, device), batch)
            yield moved, last if number == count else full
        if not number:
            raise ValueError("loader has no batches; if it is an iterator, it has run out")


def _outline(weighted: Weighted) -> Any:
    leaves = pytree.tree_leaves(weighted[0])
    return weighted[1], *(leaf.shape if isinstance(leaf, Tensor) else None for leaf in leaves)


def batches_for(
    loader: Iterable[Any], chains: int, device: torch.device
) -> Iterator[tuple[list[Any], float]]:
    """A batch for each chain, all of one shape, and the weight of their loss."""
    stream = _endless(loader, device)
    while True:
        block = list(islice(stream, _BLOCK if chains > 1 else 1))
        alike = defaultdict(list)
        for place, weighted in enumerate(block):
            alike[_outline(weighted)].append(place)
        picks: dict[int, list[int]] = {}
        for places in alike.values():
            orders = torch.rand(len(places), chains, device="cpu").argsort(0).tolist()
            picks |= {at: [places[i] for i in row] for at, row in zip(places, orders, strict=True)}
        for place, (_, weight) in enumerate(block):
            yield [block[pick][0] for pick in picks[place]], weight
