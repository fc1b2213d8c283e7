"""What the library raises and warns with."""

from typing import Any


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior. The message gives the remedy."""


class PerformanceWarning(UserWarning):
    """The draws are right, but come more slowly than they could. The message says why."""


class DivergenceError(RuntimeError):
    """A chain left the finite numbers. `posterior` holds the draws before that, if any."""

    posterior: Any = None

    @classmethod
    def at(cls, step: int, name: str) -> "DivergenceError":
        return cls(
            f"the chain diverged at step {step}: parameter {name!r} is no longer finite. "
            "Use a smaller lr (try a tenth), and check that the loss and its gradient are finite."
        )


class ImproperPosteriorError(ValueError):
    """A component of the graph has no observed node. `node` is one of its nodes."""

    def __init__(self, node: int) -> None:
        super().__init__(node)
        self.node = node

    def __str__(self) -> str:
        return (
            f"y is NaN at node {self.node} and at every node connected to it, so that component "
            "has no proper posterior. Give one of its nodes a value, or leave them out."
        )
