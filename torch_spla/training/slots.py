"""Lending a module other tensors. `torch.func.functional_call` costs a small net's forward."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn


class Slots:
    """Where a module keeps each named parameter and buffer. Tied ones are in several places."""

    def __init__(self, module: nn.Module) -> None:
        named = [*module.named_parameters(), *module.named_buffers()]
        self.own: dict[str, Tensor] = dict(named)
        names = {id(tensor): name for name, tensor in named}
        self._places: list[tuple[str, Any, str]] = [
            (names[id(tensor)], table, key)
            for part in module.modules()
            for table in (part._parameters, part._buffers)
            for key, tensor in table.items()
            if tensor is not None
        ]

    @contextmanager
    def filled(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        try:
            for name, table, key in self._places:
                if name in values:
                    table[key] = values[name]
            yield
        finally:
            for name, table, key in self._places:
                table[key] = self.own[name]
