"""The library's exceptions and warnings."""

from typing import Any


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior. The message gives the remedy.

    Example:
        >>> import warnings
        >>> from torch_spla import SamplingWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplingWarning)  # raise it inside this block
    """


class PerformanceWarning(UserWarning):
    """The draws are right, but sampling is slower than it could be. The message says why.

    Example:
        >>> import warnings
        >>> from torch_spla import PerformanceWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", PerformanceWarning)  # silence it inside this block
    """


class DivergenceError(RuntimeError):
    """A chain reached an infinite or NaN value.

    Attributes:
        posterior: a `Posterior` of the draws before that, or None if there are none.

    Example:
        >>> import torch
        >>> from torch_spla import DivergenceError, SPLASampler
        >>> x = torch.ones(1, requires_grad=True)
        >>> sampler = SPLASampler({"x": x}, lr=100.0, seed=0)  # far too large a step
        >>> try:
        ...     sampler.sample(lambda: x.square().sum(), 1000)
        ... except DivergenceError:
        ...     print("diverged")
        diverged
    """

    posterior: Any = None  # a Posterior, which cannot be imported here without a cycle

    @classmethod
    def at(cls, step: int, name: str) -> "DivergenceError":
        """The error for a parameter that is no longer finite.

        Args:
            step: the step at which that was seen.
            name: the parameter's name.

        Returns:
            The error, for the caller to raise.
        """
        return cls(
            f"the chain diverged at step {step}: parameter {name!r} is no longer finite. "
            "Use a smaller lr (try a tenth), and check that the loss and its gradient are finite."
        )


class DataError(ValueError):
    """Invalid data in an argument.

    Args:
        template: the message. It may hold {argument}, {node} and {column}, so that a caller such as
            the command line can substitute its own names.
        argument: the argument's name.
        node: the index of the node at fault, if there is one.
        column: the index of the column at fault, if there is one.
    """

    def __init__(
        self, template: str, argument: str, node: int | None = None, column: int | None = None
    ) -> None:
        super().__init__(template, argument, node, column)
        self.template, self.argument, self.node, self.column = template, argument, node, column
        self.signal: int | None = None  # the column of y, if it has several
        self.labels: dict[str, str] = {}  # the user's names for the node and the column

    def describe(self, argument: object = None, node: object = None, column: object = None) -> str:
        """The message, with any given names in place of the argument, node and column."""
        given = {"argument": argument, "node": node, "column": column}
        names = {key: getattr(self, key) if name is None else name for key, name in given.items()}
        return self.template.format(**names)

    def __str__(self) -> str:
        text = self.describe(**self.labels)
        return ("" if self.signal is None else f"in column {self.signal} of y: ") + text


class ImproperPosteriorError(DataError):
    """The posterior is flat in some direction, as in a component with no observed node."""
