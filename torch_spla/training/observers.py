"""Whoever watches a sampler's steps. Like torch's hooks, they stay in one process, uncopied."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from .collector import DrawCollector
from .groups import Group, each_parameter
from .pitfalls import ClippingWatch, GroupKeys, PaddingRows
from .replicas import Replicas
from .shards import Shard
from .state import as_real


class StepObservers:
    def __init__(self, seed_was_chosen: bool) -> None:
        self.seed_was_chosen = seed_was_chosen
        self.collectors: list[DrawCollector] = []
        self.before_prox: dict[str, Tensor] | None = None
        self.keys, self.clipping, self.padding = GroupKeys(), ClippingWatch(), PaddingRows()
        self.shards: dict[Tensor, Shard] = {}
        self._replicas: Replicas | None = None
        self._knows_replicas = False

    def note_loaded_seed(self) -> None:
        """The replicas have to agree on it before the next move."""
        self.seed_was_chosen, self._knows_replicas = True, False

    @contextmanager
    def watching_before_prox(self) -> Iterator[dict[str, Tensor]]:
        """Within this block a step puts each parameter's y_0 into the dict."""
        self.before_prox = {}
        try:
            yield self.before_prox
        finally:
            self.before_prox = None

    def common_seed(self, groups: Sequence[Group], seed: int, steps: int) -> int:
        """The seed to move with: `seed`, unless the replicas settle on another."""
        if not self._knows_replicas:
            self._replicas = Replicas.of({p for _, p, _ in each_parameter(groups)})
            if self._replicas is not None:
                seed = self._replicas.common_seed(seed, self.seed_was_chosen, steps)
            self._knows_replicas = True
        return seed

    def before_move(self, groups: Sequence[Group]) -> None:
        for group in groups:
            self.keys.check(group)
        self.clipping.look(groups)
        self.padding.search([p for group in groups for p in group["params"]])
        self.collectors = [collector for collector in self.collectors if collector.active]
        for collector in self.collectors:
            collector.before_step()

    def after_move(self, groups: Sequence[Group]) -> None:
        if self._replicas is not None:
            self._replicas.check(
                {name: as_real(p.detach()) for name, p, _ in each_parameter(groups)}
            )
        for collector in self.collectors:
            collector.after_step()
