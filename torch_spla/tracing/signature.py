"""Tells whether two recordings of a loss are the same program.

A latent that leaves the trace, by whatever road, comes back as a constant. That constant differs
between recordings at two points, however little it adds to the loss.
"""

from torch import Tensor

from .tape import Argument, Ref, Tape


def _are_equal(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if a.data_ptr() == b.data_ptr():  # a large table, which both use in place
        return True
    return a.equal(b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


class Signature:
    """A tape's operations and constants, without the values that it computed."""

    def __init__(self, tape: Tape) -> None:
        storages = {ref.storage: number for number, ref in enumerate(tape.inputs.values())}
        self._constants: list[Tensor] = []
        numbers: dict[int, int] = {}

        def key(value: Argument) -> object:
            if isinstance(value, list):
                return [key(item) for item in value]
            if not isinstance(value, Ref):
                return "nan" if value != value else value
            if value.constant is None:
                return storages.setdefault(value.storage, len(storages)), value.geometry
            if id(value.constant) not in numbers:
                numbers[id(value.constant)] = len(self._constants)
                self._constants.append(value.constant)
            return "constant", numbers[id(value.constant)], value.geometry

        self._steps = [
            (op.function, key(op.args), key([*op.kwargs.values()]), key(op.results))
            for op in tape.operations
        ]
        self._ends = key([tape.loss, *tape.gradients.values()])

    def matches(self, other: "Signature") -> bool:
        """Whether the two tapes compute the same function in the same way."""
        return (self._steps, self._ends) == (other._steps, other._ends) and all(
            map(_are_equal, self._constants, other._constants)
        )
