"""Calling a module with other parameters and buffers.

`torch.func.functional_call` does the same, but its overhead equals a small network's forward pass.
"""

from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn


class Slots:
    """Where a module keeps each named parameter and buffer. A tied one has several slots."""

    def __init__(self, module: nn.Module) -> None:
        named = [*module.named_parameters(), *module.named_buffers()]
        self.originals: dict[str, Tensor] = dict(named)
        names = {id(tensor): name for name, tensor in named}
        # The name, torch's table that holds the tensor, and its key there.
        self._slots: list[tuple[str, MutableMapping[str, Any], str]] = [
            (names[id(tensor)], table, key)
            for part in module.modules()
            for table in (part._parameters, part._buffers)
            for key, tensor in table.items()
            if tensor is not None
        ]

    @contextmanager
    def filled(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """In this block the module has `values`, by name, in place of its own tensors."""
        try:
            for name, table, key in self._slots:
                if name in values:
                    table[key] = values[name]
            yield
        finally:
            for name, table, key in self._slots:
                table[key] = self.originals[name]
