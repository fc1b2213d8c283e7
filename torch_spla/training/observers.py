"""What reads a sampler's steps without changing them: collectors, and checks for pitfalls."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from ..kernels.operands import Rule
from ..kernels.randomness import Key
from ..mcmc import integrators
from .collector import DrawCollector
from .groups import Group
from .pitfalls import ClippingCheck, UnknownKeyCheck


class StepObservers:
    """Like torch's hooks, these are left out when a sampler is copied or pickled."""

    def __init__(self) -> None:
        self.unknown_keys = UnknownKeyCheck()
        self._clipping = ClippingCheck()
        self._collectors: list[DrawCollector] = []
        self._before_prox: dict[str, Tensor] | None = None

    def add_collector(self, collector: DrawCollector) -> None:
        self._collectors.append(collector)

    def problems(self) -> list[str]:
        return list(self._clipping.problems)

    @contextmanager
    def watching_before_prox(self) -> Iterator[dict[str, Tensor]]:
        """In this block, a step records each parameter's y_0: its value before the first prox."""
        self._before_prox = {}
        try:
            yield self._before_prox
        finally:
            self._before_prox = None

    def before_step(self, groups: Sequence[Group]) -> None:
        for group in groups:
            self.unknown_keys.check(group)
        self._clipping.observe(groups)
        self._collectors = [collector for collector in self._collectors if collector.active]
        for collector in self._collectors:
            collector.before_step()

    def before_move(self, name: str, x: Tensor, grad: Tensor | None, rule: Rule, key: Key) -> None:
        """Call just before one parameter moves."""
        if self._before_prox is not None:
            self._before_prox[name] = integrators.before_prox(x, grad, rule, key)[0]

    def after_step(self) -> None:
        for collector in self._collectors:
            collector.after_step()
