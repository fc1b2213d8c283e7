"""From a tape to a `Program`. Each storage has a shadow, which holds its elements' addresses."""

from typing import Any

import numpy as np
import torch

from .formulas import FORMULAS
from .program import Addresses, Program
from .rules import RULES, ZERO, Unsupported, apply
from .tape import Operation, Ref, Tape, flattened

# These only move the elements of the listed arguments, so torch can run them on the addresses.
_FIRST = "index index_select gather take flip roll repeat tril triu diag_embed cat stack embedding"
_FIRST += " select_backward slice_backward diagonal_backward constant_pad_nd _unsafe_index"
_MOVES = dict.fromkeys(_FIRST.split(), (0,)) | {"index_put": (0, 2), "scatter": (0, 3)}
_MOVES |= {"slice_scatter": (0, 1), "select_scatter": (0, 1), "index_copy": (0, 3)}
_COPIES = {"clone": 0, "_to_copy": 0, "copy": 1, "fill": 1, "lift_fresh_copy": 0}
_ALIASES = {"_unsafe_view", "detach_", "squeeze_", "unsqueeze_", "transpose_", "t_", "unsafe_split"}
_UNKNOWN = 2**50  # plus the number of the operation that has no compiled form


def _arguments(operation: Operation) -> list[Any]:
    """All of them, in the schema's order."""
    later = operation.function._schema.arguments[len(operation.args) :]
    return [*operation.args, *(operation.kwargs.get(a.name, a.default_value) for a in later)]


def _known(value: Any) -> Any:
    """An argument that says where elements go, which must not vary."""
    if isinstance(value, Ref):
        if value.constant is None:
            raise Unsupported
        return value.value()
    return [_known(item) for item in value] if isinstance(value, list) else value


class _Lowering:
    def __init__(self, tape: Tape) -> None:
        sizes = [ref.tensor.numel() for ref in tape.inputs.values()]
        self.program = Program(sum(sizes))
        parts = np.split(self.program.inputs.copy(), np.cumsum(sizes)[:-1])
        self._shadows = {
            r.storage: part for r, part in zip(tape.inputs.values(), parts, strict=True)
        }
        self._constants: dict[int, Addresses] = {}
        self.failures: list[Addresses] = []
        self.unsupported: list[str] = []

    def _shadow(self, ref: Ref) -> Addresses:
        if ref.constant is None:
            return self._shadows[ref.storage]
        if id(ref.constant) not in self._constants:
            self._constants[id(ref.constant)] = self.program.constant(ref.constant.double().numpy())
        return self._constants[id(ref.constant)]

    def read(self, value: Any) -> Any:
        if isinstance(value, Ref):
            shape, strides, offset = value.geometry
            if 0 in shape:
                return np.zeros(shape, np.int64)
            return np.ndarray(
                shape, np.int64, self._shadow(value), 8 * offset, [8 * s for s in strides]
            )
        return [self.read(item) for item in value] if isinstance(value, list) else value

    def _write(self, ref: Ref, addresses: Any) -> None:
        if ref.storage not in self._shadows:
            size = ref.tensor.untyped_storage().nbytes() // ref.tensor.element_size()
            self._shadows[ref.storage] = np.zeros(size, np.int64)
        self.read(ref)[...] = addresses

    def add(self, operation: Operation) -> None:
        if operation.function.is_view or operation.name in _ALIASES:
            return
        if operation.function._schema.is_mutable and not operation.name.endswith("_"):
            raise Unsupported(f"{operation.name} with out=")
        args = _arguments(operation)
        given = self.read(args)
        if self.unsupported:
            used = given[:2] if operation.name == "log_sigmoid_backward" else given
            arrays = [a for a in flattened(used) if isinstance(a, np.ndarray)]
            unknown = max(a.max(initial=0) for a in arrays)
        else:
            unknown = 0
        found: Any = []
        if unknown < _UNKNOWN and (not operation.results or operation.results[0].tensor.numel()):
            try:
                found = self._results(operation, args, given)
            except Unsupported:
                found = []
        found = found if isinstance(found, list) else [found]
        # What has no compiled form matters only if the loss or its gradient needs it.
        is_checked = operation.name == "_linalg_check_errors"
        if len(found) < max(len(operation.results), 1 - is_checked) and unknown < _UNKNOWN:
            unknown = _UNKNOWN + len(self.unsupported)
            self.unsupported.append(operation.name)
        if unknown >= _UNKNOWN and not operation.results:
            self.failures.append(np.array(unknown))
        if operation.name.endswith("_") and args[0].constant is not None:
            self._shadows[args[0].storage] = self._shadow(args[0]).copy()
        for index, ref in enumerate(operation.results):
            self._write(ref, found[index] if index < len(found) else unknown)

    def _results(self, operation: Operation, args: list[Any], given: list[Any]) -> Any:
        program, name = self.program, operation.name.removesuffix("_")
        if name == "_linalg_check_errors":
            self.failures.append(given[0].copy())
            return []
        if not operation.results:
            raise Unsupported
        dtype = operation.results[0].tensor.dtype
        if name.startswith("bitwise_") and dtype == torch.bool:
            name = name.replace("bitwise_", "logical_")
        if name in _COPIES:
            return self._converted(args[_COPIES[name]], given[_COPIES[name]], dtype)
        if name == "zero":
            return ZERO
        if name in ("index_add", "scatter_add") or (name == "index_put" and args[3]):
            return self._accumulated(name, args, given)
        if name in _MOVES:
            return self._moved(operation, _MOVES[name])
        if name in RULES:
            return RULES[name](program, *given)
        if name not in FORMULAS or (name == "round" and len(given) > 1):
            raise Unsupported
        is_sum_of_flags = name == "add" and dtype == torch.bool
        return apply(
            program, FORMULAS["logical_or" if is_sum_of_flags else name], *given[: _arity(name)]
        )

    def _converted(self, source: Any, addresses: Any, dtype: torch.dtype) -> Addresses:
        if not isinstance(source, Ref):
            return self.program.constant(np.array([float(source)]))[0]
        if dtype.is_floating_point or dtype == source.tensor.dtype:
            return addresses.copy()
        return self.program.map(
            "truth({0}!=0)" if dtype == torch.bool else "v_trunc({0})", addresses
        )

    def _moved(self, operation: Operation, moving: tuple[int, ...]) -> Addresses:
        def as_tensor(value: Any) -> Any:
            if isinstance(value, list):
                return [as_tensor(item) for item in value]
            if not isinstance(value, Ref):
                raise Unsupported
            return torch.from_numpy(self.read(value).copy())

        if "reduce" in operation.kwargs:
            raise Unsupported
        if operation.name == "constant_pad_nd":
            x, widths, value = _arguments(operation)
            filler = int(self._converted(value, None, x.tensor.dtype))
            return operation.function(as_tensor(x), widths, filler).numpy()
        args = [(as_tensor if i in moving else _known)(v) for i, v in enumerate(operation.args)]
        return operation.function(*args, **operation.kwargs).numpy()

    def _accumulated(self, name: str, args: list[Any], given: list[Any]) -> Addresses:
        base = given[0]
        places = torch.arange(base.size).view(base.shape)
        if name == "index_put":
            positions, values = torch.ops.aten.index(places, _known(args[1])), given[2]
        elif name == "index_add":
            positions = places.index_select(args[1], _known(args[2]))
            values = apply(self.program, "{0}*{1}", given[3], args[4])
        else:
            positions = places.gather(args[1], _known(args[2]))
            values = given[3][tuple(map(slice, positions.shape))]
        if not positions.numel():
            return base.copy()
        sums = self.program.scatter_add(base.size, positions.numpy(), values)
        return self.program.map("{0}+{1}", base, sums.reshape(base.shape))


def _arity(name: str) -> int:
    return max(index + 1 for index in range(4) if f"{{{index}}}" in FORMULAS[name])


def lower(tape: Tape) -> Program:
    """Its last instruction hands out the gradient and then the loss."""
    lowering = _Lowering(tape)
    for operation in tape.operations:
        lowering.add(operation)
    program, loss = lowering.program, lowering.read(tape.loss)
    parts = [
        np.zeros(tape.inputs[name].tensor.numel(), np.int64) if ref is None else lowering.read(ref)
        for name, ref in tape.gradients.items()
    ]
    unknown = max(part.max() for part in (*parts, loss, *lowering.failures))
    if unknown >= _UNKNOWN:
        raise Unsupported(lowering.unsupported[unknown - _UNKNOWN])
    for flags in lowering.failures:
        failed = program.reduce("max", "{0}", (0,), flags.reshape(-1))[0, ...]
        loss = program.map("({1}!=0?all(NOT_A_NUMBER):{0})", loss, failed)
    outputs = np.concatenate([part.reshape(-1) for part in (*parts, loss)])
    program.call(f"give({len(outputs)},{{0}})", (1,), outputs)
    return program
