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


class DataError(ValueError):
    """Bad data in one `argument`, at a `node` or in a `column` if those are not None.

    `template` may hold {argument}, {node} and {column}, so that a caller can put its own names in.
    """

    def __init__(
        self, template: str, argument: str, node: int | None = None, column: int | None = None
    ) -> None:
        super().__init__(template, argument, node, column)
        self.template, self.argument, self.node, self.column = template, argument, node, column
        self.signal: int | None = None  # the column of y, if it has several
        self.labels: dict[str, Any] = {}  # the user's own, in place of the numbers

    def describe(self, argument: Any = None, node: Any = None, column: Any = None) -> str:
        given = {"argument": argument, "node": node, "column": column}
        names = {key: getattr(self, key) if name is None else name for key, name in given.items()}
        return self.template.format(**names)

    def __str__(self) -> str:
        text = self.describe(**self.labels)
        return ("" if self.signal is None else f"in column {self.signal} of y: ") + text


class ImproperPosteriorError(DataError):
    """The data leave a direction without any bound, as in a component with no observed node."""
