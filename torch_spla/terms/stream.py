"""A stream of mini-batches that can be resumed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import arguments
from ..kernels.randomness import Key, seeded

_END = object()


class Place(NamedTuple):
    """A position in a stream: the next batch is number `position` of epoch `epoch`."""

    seed: int
    epoch: int = 0
    position: int = 0
    items: int = 0  # number of items in the last complete epoch
    batches: int = 0  # number of batches in it


class Batch(NamedTuple):
    """`weight` times a sum over the items of `data` estimates the sum over all items."""

    data: Any  # whatever the source yields
    weight: float


def _generators(source: object) -> list[torch.Generator]:
    """The generators that a DataLoader uses in place of the global one."""
    owners = (source, getattr(source, "sampler", None))
    candidates = (getattr(owner, "generator", None) for owner in owners)
    return [generator for generator in candidates if isinstance(generator, torch.Generator)]


@contextmanager
def _seeded_source(source: object, key: Key) -> Iterator[None]:
    """Seed the source's generators and the global one, and restore them afterwards."""
    seed = key.derive(0)
    saved = [(generator, generator.get_state()) for generator in _generators(source)]
    try:
        for generator, _ in saved:
            generator.manual_seed(seed)
        with seeded(seed, torch.device("cpu")):
            yield
    finally:
        for generator, state in saved:
            generator.set_state(state)


class _Epoch:
    """One iteration over the source. What that draws with torch depends only on the position."""

    def __init__(self, source: Iterable[object], place: Place) -> None:
        self.source, self.identity, self.batches, self.items = source, place[:2], 0, 0
        with _seeded_source(source, Key(*self.identity, -1)):
            self.iterator = iter(source)

    def read(self, size: Callable[[object], int]) -> object:
        with _seeded_source(self.source, Key(*self.identity, self.batches)):
            data = next(self.iterator, _END)
        if data is not _END:
            self.items += size(data)
            self.batches += 1
        return data


class Stream(nn.Module):
    """Batches without end from an iterable, which is restarted whenever it runs out.

    Its position is in the `state_dict` of the term that holds it. After loading, it reads the
    current epoch again up to there. Shuffling is seeded by the number of the epoch, and by the
    initial seed of a DataLoader's `generator` if it has one, so looking ahead changes nothing.

    Args:
        source: the iterable.
        total: how many items, such as rows or edges, the batches stand for.
        size: checks a batch and counts its items. To be pickled, it must be defined at top level.
        name: the user's argument, for errors.
    """

    def __init__(
        self,
        source: Iterable[object],
        total: int,
        size: Callable[[object], int],
        name: str = "stream",
    ) -> None:
        super().__init__()
        iterable = isinstance(source, Iterable) or hasattr(source, "__getitem__")
        if not iterable or isinstance(source, Tensor | str):
            raise TypeError(f"{name} must be an iterable of batches, got {type(source).__name__}")
        self.source: Iterable[object] | None = source
        self.total, self.size, self.name = total, size, name
        self.place = Place(next((g.initial_seed() % 2**63 for g in _generators(source)), 0))
        self._pass: _Epoch | None = None
        # The batch that was read ahead, with the positions before and after it.
        self._held: tuple[Place, Batch, Place] | None = None

    def peek(self) -> Batch:
        """The batch that `take` will return next."""
        return self._upcoming()[0]

    def take(self) -> Batch:
        """Return the next batch and advance past it."""
        batch, self.place = self._upcoming()
        return batch

    def _upcoming(self) -> tuple[Batch, Place]:
        if self._held is None or self._held[0] != self.place:
            self._held = (self.place, *self._read(self.place))
        return self._held[1:]

    def _epoch_at(self, place: Place) -> _Epoch:
        if self.source is None:
            raise RuntimeError(
                f"{self.name} was a one-shot iterator, which cannot be copied or pickled. Build "
                "the term anew, or give it something that can be iterated again."
            )
        current = self._pass
        if current is None or current.identity != place[:2] or current.batches > place.position:
            if current is not None and current.batches and isinstance(self.source, Iterator):
                raise RuntimeError(f"{self.name} is a one-shot iterator, so it cannot go back")
            current = self._pass = _Epoch(self.source, place)
        return current

    def _read(self, place: Place) -> tuple[Batch, Place]:
        current = self._epoch_at(place)
        while (data := current.read(self.size)) is not _END:
            if current.batches > place.position:
                # Use the mean batch size once it is known, so that the items of a short last batch
                # do not get a larger weight.
                size = place.items / place.batches if place.batches else self.size(data)
                weight = self.total / size if size else 0.0
                return Batch(data, weight), place._replace(position=current.batches)
        if not current.items and not place.epoch:
            raise ValueError(f"{self.name} is empty")
        if not current.items or isinstance(self.source, Iterator):
            raise RuntimeError(
                f"{self.name} is exhausted after {current.batches or place.batches} batches and "
                "cannot be restarted. Give a list, a DataLoader or an endless iterator."
            )
        if current.batches < place.position:
            raise ValueError(
                f"{self.name} has {current.batches} batches, but the loaded state had taken "
                f"{place.position}"
            )
        return self._read(Place(place.seed, place.epoch + 1, 0, current.items, current.batches))

    def get_extra_state(self) -> dict[str, int]:
        return self.place._asdict()

    def set_extra_state(self, state: object) -> None:
        if not isinstance(state, dict) or set(state) != set(Place._fields):
            raise ValueError(f"the state of {self.name} must hold {Place._fields}, got {state!r}")
        self.place = Place(*(arguments.count(name, state[name], 0) for name in Place._fields))

    def __getstate__(self) -> dict[str, object]:
        source = None if isinstance(self.source, Iterator) else self.source
        return super().__getstate__() | {"source": source, "_pass": None, "_held": None}
