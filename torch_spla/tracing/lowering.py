"""Lowers a tape to a `Program`.

Each torch storage has a shadow: a flat array with the current address of each of its elements. A
tensor views the shadow as it views the storage, so views and in-place writes need no rules.
"""

import functools

import numpy as np
import torch
from torch._ops import OpOverload

from .decomposition import decomposed
from .formulas import FORMULAS
from .program import Addresses, Program
from .rules import RULES, ZERO, Unsupported, apply
from .rules.indexing import AT_VARYING_INDEX, fill_where
from .simplifier import Simplifier
from .tape import Argument, Operation, Ref, Tape, flattened

# Operations that only move elements, so torch can run them on the addresses themselves. Each maps
# to the positions of the arguments whose elements it moves.
_MOVES: dict[str, tuple[int, ...]] = dict.fromkeys(
    ("index", "index_select", "gather", "take", "flip", "roll", "repeat", "tril", "triu")
    + ("diag_embed", "cat", "stack", "embedding", "constant_pad_nd", "_unsafe_index")
    + ("select_backward", "slice_backward", "diagonal_backward", "diagonal_copy", "block_diag")
    + ("masked_select", "reflection_pad1d", "replication_pad1d"),
    (0,),
)
_MOVES |= {"index_put": (0, 2), "scatter": (0, 3), "index_fill": (0, 3), "masked_scatter": (0, 2)}
_MOVES |= {"slice_scatter": (0, 1), "select_scatter": (0, 1), "index_copy": (0, 3)}
# Copies and casts, each with the position of its source.
_COPIES = {"clone": 0, "_to_copy": 0, "copy": 1, "fill": 1, "lift_fresh_copy": 0}
# Operations that change no storage, although torch does not mark them as views.
_ALIASES = {"_unsafe_view", "detach_", "squeeze_", "unsqueeze_", "transpose_", "t_", "unsafe_split"}
# Address `_POISON + i` marks a value that depends on the i-th unsupported operation.
_POISON = 2**50


@functools.cache
def _schema(function: OpOverload) -> tuple[bool, list[tuple[str, Argument]]]:
    """Whether an operator writes into an argument, and each argument's name and default."""
    schema = function._schema
    return schema.is_mutable, [(a.name, a.default_value) for a in schema.arguments]


def _arguments(operation: Operation) -> list[Argument]:
    """All the operation's arguments in the order of its schema, with defaults filled in."""
    remaining = _schema(operation.function)[1][len(operation.args) :]
    return [*operation.args, *[operation.kwargs.get(*pair) for pair in remaining]]


def _constant_value(value: Argument) -> Argument:
    """The value of an argument, such as an index, that must not depend on the sites."""
    if isinstance(value, Ref):
        if value.constant is None:
            raise Unsupported
        return value.value()
    return [_constant_value(item) for item in value] if isinstance(value, list) else value


def _varies(value: Argument) -> bool:
    return any(isinstance(ref, Ref) and ref.constant is None for ref in flattened([value]))


def _reads_no_site(args: list[Argument]) -> bool:
    """Whether all the arguments that depend on the sites are empty."""
    refs = (value for value in flattened(args) if isinstance(value, Ref))
    return all(ref.constant is not None or 0 in ref.geometry.shape for ref in refs)


class _Lowering:
    """Adds a tape's operations to a program, one at a time.

    Attributes:
        program: The program so far.
        failures: Flags that `torch.linalg` would raise on. They make the chain's loss NaN.
        unsupported: The names of the operations that have no compiled form.
    """

    def __init__(
        self, program: Program, tape: Tape, inputs: list[Addresses], within: tuple[object, ...] = ()
    ) -> None:
        """`inputs` are the tape's, and `within` the operators whose decomposition it is part of."""
        self.program, self._within = program, within
        self._shadows = {
            ref.storage: part.flatten()
            for ref, part in zip(tape.inputs.values(), inputs, strict=True)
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

    def read(self, value: Argument) -> Argument:
        """The argument with each `Ref` replaced by a writable view of its addresses."""
        if isinstance(value, Ref):
            shape, strides, offset = value.geometry
            if 0 in shape:
                return np.zeros(shape, np.int64)
            return np.ndarray(
                shape, np.int64, self._shadow(value), 8 * offset, [8 * s for s in strides]
            )
        return [self.read(item) for item in value] if isinstance(value, list) else value

    def _write(self, ref: Ref, addresses: Addresses | int) -> None:
        if ref.storage not in self._shadows:
            size = ref.tensor.untyped_storage().nbytes() // ref.tensor.element_size()
            self._shadows[ref.storage] = np.zeros(size, np.int64)
        self.read(ref)[...] = addresses

    def add(self, operation: Operation) -> None:
        if operation.function.is_view or operation.name in _ALIASES:
            return
        if _schema(operation.function)[0] and not operation.is_in_place:
            raise Unsupported(f"{operation.name} with out=")
        args = _arguments(operation)
        operands = self.read(args)
        if self.unsupported:
            used = operands[:2] if operation.name == "log_sigmoid_backward" else operands
            arrays = [a for a in flattened(used) if isinstance(a, np.ndarray)]
            poison = max(a.max(initial=0) for a in arrays)
        else:
            poison = 0
        results: Addresses | list[Addresses] = []
        if operation.results and _reads_no_site(args):
            results = self._evaluated(operation)
        elif poison < _POISON and (not operation.results or operation.results[0].tensor.numel()):
            try:
                results = self._results(operation, args, operands)
            except Unsupported:
                results = []
        outputs = results if isinstance(results, list) else [results]
        # An unsupported operation is an error only if the loss or its gradient depends on it.
        is_checked = operation.name == "_linalg_check_errors"
        if len(outputs) < max(len(operation.results), 1 - is_checked) and poison < _POISON:
            poison = _POISON + len(self.unsupported)
            self.unsupported.append(operation.name)
        if poison >= _POISON and not operation.results:
            self.failures.append(np.array(poison))
        if operation.is_in_place and args[0].constant is not None:
            self._shadows[args[0].storage] = self._shadow(args[0]).copy()
        for index, ref in enumerate(operation.results):
            self._write(ref, outputs[index] if index < len(outputs) else poison)

    def _evaluated(self, operation: Operation) -> list[Addresses]:
        """The constant results of an operation such as the sum of an empty tensor."""

        def value(item: Argument) -> Argument:
            if isinstance(item, Ref) and item.constant is None:
                return item.tensor.new_empty(item.geometry.shape)
            if isinstance(item, list):
                return [value(part) for part in item]
            return item.value().clone() if isinstance(item, Ref) else item

        kwargs = {key: value(item) for key, item in operation.kwargs.items()}
        returned = flattened([operation.function(*value(operation.args), **kwargs)])
        arrays = [part.double().numpy() for part in returned if isinstance(part, torch.Tensor)]
        return [self.program.constant(a.reshape(-1)).reshape(a.shape) for a in arrays]

    def _results(
        self, operation: Operation, args: list[Argument], operands: list[Argument]
    ) -> Addresses | list[Addresses]:
        """Lower one operation. `operands` is `args` with addresses in place of tensors."""
        program, name = self.program, operation.name.removesuffix("_")
        if name == "_linalg_check_errors":
            self.failures.append(operands[0].copy())
            return []
        if not operation.results:
            raise Unsupported
        dtype = operation.results[0].tensor.dtype
        if name.startswith("bitwise_") and dtype == torch.bool:
            name = name.replace("bitwise_", "logical_")
        if name in _COPIES:
            return self._converted(args[_COPIES[name]], operands[_COPIES[name]], dtype)
        if name == "zero":
            return ZERO
        if name in AT_VARYING_INDEX and _varies(args[AT_VARYING_INDEX[name][0]]):
            return self._at_varying_index(name, args, operands)
        if name in ("index_add", "scatter_add") or (name == "index_put" and args[3]):
            sums = self._accumulated(name, args, operands)
            return program.map("truth({0}!=0)", sums) if dtype == torch.bool else sums
        if name == "masked_fill" and not dtype.is_floating_point:
            operands[2] = self._converted(args[2], operands[2], dtype)
        if operation.kwargs.get("dtype") and name in RULES and not dtype.is_floating_point:
            operands[0] = self._converted(args[0], operands[0], dtype)  # a reduction casts first
            if dtype == torch.bool:
                raise Unsupported
        if name.endswith("_pad1d_backward"):
            grad, x, widths = operands
            pad = getattr(torch.ops.aten, name.removesuffix("_backward"))
            positions = pad(torch.arange(x.size).view(x.shape), widths).numpy()
            return program.scatter_add(x.size, positions, grad).reshape(x.shape)
        if name in _MOVES:
            return self._moved(operation, _MOVES[name])
        if dtype.is_floating_point and name in ("div", "reciprocal", "rsqrt", "pow", "atan2"):
            operands = [
                self._without_minus_zero(*pair) for pair in zip(args, operands, strict=True)
            ]
        if name in RULES:
            try:
                return RULES[name](program, *operands)
            except Unsupported:  # an option that the rule does not cover
                return self._decomposed(operation)
        if name not in FORMULAS or (name == "round" and len(operands) > 1):
            return self._decomposed(operation)
        is_boolean_sum = name == "add" and dtype == torch.bool
        return apply(
            program, FORMULAS["logical_or" if is_boolean_sum else name], *operands[: _arity(name)]
        )

    def _decomposed(self, operation: Operation) -> list[Addresses]:
        """Lower the simpler operations of which torch says that this one consists."""
        if operation.function in self._within:
            raise Unsupported
        tape, inputs = decomposed(operation)
        inner = _Lowering(
            self.program, tape, self.read(inputs), (*self._within, operation.function)
        )
        for part in tape.operations:
            inner.add(part)
        elements = inner.read(tape.loss)
        if elements.max() >= _POISON:
            raise Unsupported
        self.failures += [flags for flags in inner.failures if flags.max() < _POISON]
        shapes = [ref.geometry.shape for ref in operation.results]
        parts = np.split(elements, np.cumsum([shape.numel() for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _at_varying_index(
        self, name: str, args: list[Argument], operands: list[Argument]
    ) -> Addresses | list[Addresses]:
        """Lower one of `AT_VARYING_INDEX`, whose index or mask depends on the sites."""
        position, rule = AT_VARYING_INDEX[name]
        indices = [ref for ref in flattened([args[position]]) if isinstance(ref, Ref)]
        if any(ref.tensor.dtype in (torch.bool, torch.uint8) for ref in indices):
            if name != "index_put" or len(indices) > 1 or operands[2].size > 1 or args[3]:
                raise Unsupported
            dim = [ref is None for ref in args[1]].index(False)
            return fill_where(self.program, operands[0], dim, operands[1][dim], operands[2])
        if (name == "scatter" and len(operands) > 4) or not operands[0].size:  # `reduce=`, or empty
            raise Unsupported
        if any(not ref.tensor.numel() for ref in indices):
            return operands[0].copy()
        return rule(self.program, *operands[: 4 if name == "index_put" else None])

    def _without_minus_zero(self, source: Argument, addresses: Argument) -> Argument:
        """An integer that is held as a double can be -0, whose reciprocal has the wrong sign."""
        if not isinstance(source, Ref) or source.constant is not None or not addresses.size:
            return addresses
        is_integer = not source.tensor.is_floating_point() and source.tensor.dtype != torch.bool
        return self.program.map("{0}+0", addresses) if is_integer else addresses

    def _converted(self, source: Argument, addresses: Argument, dtype: torch.dtype) -> Addresses:
        """Cast a tensor or a number to `dtype`. Values of every dtype are held as doubles."""
        if not isinstance(source, Ref):
            if not dtype.is_floating_point:
                source = bool(source) if dtype == torch.bool else int(source)
            return self.program.constant(np.array([float(source)])).reshape(())
        if dtype.is_floating_point or dtype == source.tensor.dtype or not addresses.size:
            return self._without_minus_zero(source, addresses).copy()
        return self.program.map(
            "truth({0}!=0)" if dtype == torch.bool else "v_trunc({0})", addresses
        )

    def _moved(self, operation: Operation, moving: tuple[int, ...]) -> Addresses:
        """Run one of `_MOVES` on the addresses of the arguments at the positions `moving`."""

        def as_tensor(value: Argument) -> Argument:
            if isinstance(value, list):
                return [as_tensor(item) for item in value]
            if not isinstance(value, Ref):  # a number to fill in
                return int(self._converted(value, None, operation.results[0].tensor.dtype))
            return torch.from_numpy(self.read(value).copy())

        if "reduce" in operation.kwargs:
            raise Unsupported
        if operation.name == "constant_pad_nd":
            x, widths, value = _arguments(operation)
            return operation.function(as_tensor(x), widths, as_tensor(value)).numpy()
        args = [
            (as_tensor if i in moving else _constant_value)(v) for i, v in enumerate(operation.args)
        ]
        return operation.function(*args, **operation.kwargs).numpy()

    def _accumulated(self, name: str, args: list[Argument], operands: list[Argument]) -> Addresses:
        """Lower `index_add`, `scatter_add`, or `index_put` with `accumulate=True`."""
        base = operands[0]
        if name == "scatter_add" and not operands[2].size:  # torch checks no shape then
            return base.copy()
        places = torch.arange(base.size).view(base.shape)
        if name == "index_put":
            positions, values = torch.ops.aten.index(places, _constant_value(args[1])), operands[2]
        elif name == "index_add":
            positions = places.index_select(args[1], _constant_value(args[2]))
            values = operands[3]
            if values.size:
                values = apply(self.program, "{0}*{1}", values, args[4])
        else:
            positions = places.gather(args[1], _constant_value(args[2]))
            values = np.atleast_1d(operands[3])[tuple(map(slice, positions.shape or (1,)))]
            values = values.reshape(positions.shape)
        if not positions.numel():
            return base.copy()
        sums = self.program.scatter_add(base.size, positions.numpy(), values)
        return self.program.map("{0}+{1}", base, sums.reshape(base.shape))


@functools.cache
def _arity(name: str) -> int:
    return max(index + 1 for index in range(4) if f"{{{index}}}" in FORMULAS[name])


def lower(tape: Tape) -> Simplifier:
    """The program of a tape. Its last instruction outputs the gradient and then the loss.

    Raises:
        Unsupported: If those depend on an operation with no compiled form, which it names.
    """
    sizes = [tape.inputs[name].tensor.numel() for name in tape.gradients]
    program = Simplifier(sum(sizes))
    inputs = np.split(program.inputs, np.cumsum(sizes)[:-1])
    for name, ref in list(tape.inputs.items())[len(sizes) :]:
        inputs.append(program.setting(name, ref.tensor.double().reshape(-1).numpy()))
    lowering = _Lowering(program, tape, inputs)
    for operation in tape.operations:
        lowering.add(operation)
    loss = lowering.read(tape.loss)
    parts = [
        np.zeros(tape.inputs[name].tensor.numel(), np.int64) if ref is None else lowering.read(ref)
        for name, ref in tape.gradients.items()
    ]
    poison = max(part.max(initial=0) for part in (*parts, loss, *lowering.failures))
    if poison >= _POISON:
        raise Unsupported(lowering.unsupported[poison - _POISON])
    for flags in lowering.failures:
        failed = program.reduce("max", "{0}", (0,), flags.reshape(-1))[0, ...]
        loss = program.map("({1}!=0?all(NOT_A_NUMBER):{0})", loss, failed)
    outputs = np.concatenate([part.reshape(-1) for part in (*parts, loss)])
    program.call(f"give({len(outputs)},{{0}})", (1,), outputs)
    return program
