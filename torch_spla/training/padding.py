"""Keeping the padding rows of embeddings fixed."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import cast

import torch
from torch import Tensor, nn


class PaddingRows:
    """An optimizer leaves a padding row alone, as it has no gradient. The noise must too."""

    def __init__(self) -> None:
        self._rows: dict[Tensor, int] = {}
        self._has_searched = False

    def add_modules(self, modules: Iterable[nn.Module]) -> None:
        self._rows |= _padding_rows(modules)

    def search_once(self, params: Sequence[Tensor]) -> None:
        """Find the embeddings of `params`, if some gradient has a row of zeros.

        A parameter has no reference to its module, so this scans the garbage collector's objects.
        """
        if self._has_searched:
            return
        self._has_searched = True
        tables = [p for p in params if type(p) is nn.Parameter and p.dim() == 2 and not p.is_meta]
        grads = [p.grad for p in tables if p.grad is not None and p.numel()]
        if any(g.is_sparse or not g.any(1).all() for g in grads):
            live = _padding_rows(gc.get_objects())
            self._rows = {p: live[p] for p in tables if p in live} | self._rows

    def preserved(self, p: Tensor, x: Tensor, grad: Tensor | None) -> AbstractContextManager[None]:
        """A block after which the chains `x` of `p` get their padding row back, if `p` has one."""
        return _restoring_row(x, self._rows[p], grad) if p in self._rows else nullcontext()


def _padding_rows(objects: Iterable[object]) -> dict[Tensor, int]:
    rows: dict[Tensor, int] = {}
    for candidate in objects:
        # `isinstance` would run the code of proxies, and `vars` is safe on a half-built module.
        is_embedding = issubclass(type(candidate), nn.Embedding | nn.EmbeddingBag)
        if is_embedding and (row := vars(candidate).get("padding_idx")) is not None:
            rows[cast(nn.Embedding, candidate).weight] = row
    return rows


@contextmanager
def _restoring_row(x: Tensor, row: int, grad: Tensor | None) -> Iterator[None]:
    """A row that does have a gradient, as in a table tied to an output layer, is left to move."""
    before = x[:, row].clone()
    yield
    has_gradient = before.new_zeros((), dtype=torch.bool)
    if grad is not None and not grad.is_sparse:
        has_gradient = grad[:, row].any()
    x[:, row] = x[:, row].where(has_gradient, before)
