"""The rows of a model's sub-sampled plates: random batches, and sums over many batches."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch

from ..mcmc.chains import Sites


class _Limits(NamedTuple):
    """What one vectorised run of the model may hold. They bound its memory."""

    rows: int = 2**16
    rows_times_chains: int = 2**19
    chains: int = 128


LIMITS = _Limits()


class Subsampling(NamedTuple):
    """The sizes of a sub-sampled plate."""

    size: int
    batch_size: int


class Subset(NamedTuple):
    """Batches whose potentials, weighted and summed, stand for that of all the rows.

    Pyro fixes the size of a plate's batch, so more rows are always more batches.

    Attributes:
        indices: The rows of each plate, as `[batches, batch_size]`.
        weights: The weight of each batch. They sum to 1.
    """

    indices: Sites
    weights: list[float]

    def groups(self, num_chains: int) -> Iterator["Subset"]:
        """The subset in parts, each small enough for one vectorised run."""
        rows = min(LIMITS.rows, LIMITS.rows_times_chains // num_chains)
        count = max(1, rows // max(index.shape[1] for index in self.indices.values()))
        for start in range(0, len(self.weights), count):
            part = slice(start, start + count)
            yield Subset({n: index[part] for n, index in self.indices.items()}, self.weights[part])

    def batch(self, number: int) -> Sites:
        return {name: index[number] for name, index in self.indices.items()}


class Batches:
    """Draws the rows of the sub-sampled plates, from torch's global generator.

    Attributes:
        current: The indices of each plate's present batch, which all chains share.
    """

    def __init__(self, plates: Mapping[str, Subsampling], first: Sites) -> None:
        self._plates, self.current = plates, first
        self._orders: Sites = {}

    def draw(self) -> None:
        """Take new batches, with replacement: a permutation would cost as much as all the data."""
        self.current = {
            name: torch.randint(size, (batch,), device=self.current[name].device)
            for name, (size, batch) in self._plates.items()
        }

    def subset(self, rows: int) -> Subset:
        """About `rows` random rows of each plate. A larger subset contains a smaller one."""
        if len(self._plates) == 1 and all(rows >= size for size, _ in self._plates.values()):
            return self.everything()
        self._orders = self._orders or {
            name: torch.randperm(size, device=self.current[name].device)
            for name, (size, _) in self._plates.items()
        }
        count = max(-(-min(rows, size) // batch) for size, batch in self._plates.values())
        indices, weights = self._in_order(count)
        return Subset({name: self._orders[name][at] for name, at in indices.items()}, weights)

    def everything(self) -> Subset:
        """Every row of each plate. With one plate, each row counts exactly once."""
        count = max(-(-size // batch) for size, batch in self._plates.values())
        subset = self._in_order(count)
        (name, (size, batch)), *others = self._plates.items()
        if others or not (padding := -size % batch):
            return subset
        # The last batch is padded with row 0. An extra batch of row 0, with a negative weight,
        # cancels the padding.
        rows = subset.indices[name]
        rows[-1, -padding:] = 0
        rows = torch.cat([rows, torch.zeros_like(rows[:1])])
        return Subset({name: rows}, [batch / size] * count + [-padding / size])

    def _in_order(self, count: int) -> Subset:
        """`count` batches of consecutive rows, which start again where a plate ends."""
        indices = {
            name: torch.arange(count * batch, device=self.current[name].device).view(-1, batch)
            % size
            for name, (size, batch) in self._plates.items()
        }
        return Subset(indices, [1 / count] * count)
