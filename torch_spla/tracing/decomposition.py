"""Rewrites an operation that has no rule as simpler ones, with torch's own decompositions.

Most of these import SymPy, which takes half a second, so the commonest operations have rules.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from .rules import Unsupported
from .tape import Argument, Operation, Ref, Sites, Tape, flattened, record


class _WithoutPrims(TorchDispatchMode):
    """Runs torch's `prims` operators as the ATen operators that implement them."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(
        self,
        function: OpOverload,
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        # Below autograd, composite operators such as `reshape` must be expanded by hand too.
        expand: Callable[..., object] = getattr(function, "impl_aten", function.decompose)
        with self:
            result = expand(*args, **kwargs)
        return function(*args, **kwargs) if result is NotImplemented else result


def decomposed(operation: Operation) -> tuple[Tape, list[Ref]]:
    """A tape of the operation, and the arguments that are its inputs.

    The tape's loss is a vector of all the elements of the results.

    Raises:
        Unsupported: If torch has no decomposition that can be recorded.
    """
    if operation.function not in decomposition_table:
        raise Unsupported
    arguments = flattened((*operation.args, *operation.kwargs.values()))
    varying = [ref for ref in arguments if isinstance(ref, Ref) and ref.constant is None]

    def run(inputs: Sites) -> Tensor:
        remaining = iter(inputs.values())

        def value(argument: Argument) -> Argument:
            if isinstance(argument, Ref):
                return next(remaining) if argument.constant is None else argument.value().clone()
            return [value(item) for item in argument] if isinstance(argument, list) else argument

        args = value(operation.args)
        kwargs = {key: value(argument) for key, argument in operation.kwargs.items()}
        with _WithoutPrims():
            results = decomposition_table[operation.function](*args, **kwargs)
        results = [results] if isinstance(results, Tensor) else results
        tensors = [result for result in results if result is not None]
        if [t.numel() for t in tensors] != [r.geometry.shape.numel() for r in operation.results]:
            raise Unsupported
        return torch.cat([tensor.reshape(-1).double() for tensor in tensors])

    # Only shapes and dtypes matter, and zero is a valid index.
    blanks = {
        str(index): torch.zeros(ref.geometry.shape, dtype=ref.tensor.dtype, device="cpu")
        for index, ref in enumerate(varying)
    }
    try:
        return record(run, {}, blanks), varying
    except Exception:  # torch's decompositions refuse a case with many kinds of error
        raise Unsupported from None
