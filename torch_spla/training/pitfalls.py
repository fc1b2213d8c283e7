"""Habits from other optimizers that would change the target in silence."""

import gc
import math
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import SamplingWarning
from .groups import Group

_OURS = {"params", "param_names", "lr", "auto", "momentum", "temperature", "num_data", "spla"}
_OF_SCHEDULERS = {"initial_lr", "max_lr", "min_lr", "swa_lr", "base_momentum", "max_momentum"}
_KNOWN = {*_OURS, *_OF_SCHEDULERS, "name", "lr_scale"}
_WEIGHT_DECAY = (
    "Its place is taken by a prior: weight_decay=w on a mean loss over N rows is the term "
    "Gaussian(1 / sqrt(w * N))."
)
_CLIPPED = (
    "the gradients look clipped, as their {} keeps coming out as {:.4g}. Clipping weakens the "
    "data's pull, so the draws are too widely spread. Turn it off: max_grad_norm=0 in Hugging "
    "Face's Trainer, and gradient_clip_val=None in Lightning's."
)
_LOOKS, _LOOK_EVERY, _BITES = 16, 32, 5
DROPOUTS = (nn.modules.dropout._DropoutNd, nn.RReLU)


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=5)


class GroupKeys:
    """torch lets a group hold any key."""

    def __init__(self) -> None:
        self._seen = set(_KNOWN)

    def check(self, group: Group) -> None:
        for key in sorted(group.keys() - self._seen, key=str):
            if group[key] is None or (isinstance(group[key], int | float) and not group[key]):
                continue
            self._seen.add(key)
            advice = "A group takes lr, momentum, temperature, num_data, terms and a name."
            _warn(
                f"SPLASampler ignores the key {key!r} of a parameter group. "
                + (_WEIGHT_DECAY if key == "weight_decay" else advice)
            )


class ClippingWatch:
    """Clipping leaves a norm, or the largest element, at one value again and again."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._looks: deque[Tensor] = deque(maxlen=_LOOKS)
        self._steps = self._taken = self._version = 0
        self._last: Callable[[], Any] = lambda: None

    def look(self, groups: Sequence[Group]) -> None:
        self._steps += 1
        if self.problems or (self._steps > _LOOKS // 2 and self._steps % _LOOK_EVERY):
            return
        grads = [p.grad for group in groups for p in group["params"] if p.grad is not None]
        grads = [g for g in grads if type(g) is Tensor and not g.is_sparse and g.numel()]
        # A gradient that nothing has written to since backward cannot have been clipped.
        if not any(g._version for g in grads) or grads[0].is_meta:
            return
        if self._last() is grads[0] and self._version == grads[0]._version:  # nothing new
            return
        self._last, self._version = weakref.ref(grads[0]), grads[0]._version
        wide = [g if g.element_size() >= 4 else g.float() for g in grads]
        real = [torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in wide]
        sizes = [torch.stack([g.reshape(-1) @ g.reshape(-1), *g.aminmax()]) for g in real]
        if self._looks and len(self._looks[0]) != len(sizes):
            self._looks.clear()
        self._looks.append(torch.stack([size.to(sizes[0]) for size in sizes]))
        self._taken += 1
        if self._taken % (_LOOKS // 2) == 0:
            self._judge(torch.stack(list(self._looks)).cpu().double())

    def _judge(self, looks: Tensor) -> None:
        squares, largest = looks[:, :, 0], looks[:, :, 1:].abs().amax((1, 2))
        norm = squares.sum(1).sqrt()
        own = [("norm in one tensor", size, norm) for size in squares.sqrt().T]
        for name, sizes, other in (
            ("norm", norm, largest),
            ("largest element", largest, norm),
            *own,
        ):
            top = float(sizes.nan_to_num(0, 0).max())
            at_top = other[sizes >= top * (1 - 2e-5)]
            # Under a loss such as |x| everything repeats.
            if 0 < top < math.inf and len(at_top) >= _BITES and at_top.std() > 1e-3 * at_top.mean():
                self.problems.append(_CLIPPED.format(name, top))
                _warn(self.problems[0])
                return


class PaddingRows:
    """An embedding's padding row has no gradient, so other optimizers leave it where it is."""

    def __init__(self) -> None:
        self.rows: dict[Tensor, int] = {}
        self._has_searched = False

    def note(self, modules: Iterable[Any]) -> None:
        for module in modules:
            is_table = issubclass(type(module), nn.Embedding | nn.EmbeddingBag)
            if is_table and vars(module).get("padding_idx") is not None:
                self.rows[module.weight] = module.padding_idx

    def search(self, params: Sequence[Tensor]) -> None:
        """Nothing leads from a parameter to its module, so look among the live objects, once."""
        if self._has_searched:
            return
        self._has_searched = True
        tables = [p for p in params if type(p) is nn.Parameter and p.dim() == 2 and not p.is_meta]
        grads = [p.grad for p in tables if p.grad is not None and p.numel()]
        if any(g.is_sparse or not g.any(1).all() for g in grads):
            known, self.rows = self.rows, {}
            self.note(gc.get_objects())
            self.rows = {p: self.rows[p] for p in tables if p in self.rows} | known

    @contextmanager
    def holding(self, p: Tensor, x: Tensor, grad: Tensor | None) -> Iterator[None]:
        """Unless the row has a gradient after all, as when the table is tied to an output layer."""
        row = self.rows[p]
        before = x[:, row].clone()
        yield
        is_used = before.new_zeros((), dtype=torch.bool)
        if grad is not None and not grad.is_sparse:
            is_used = grad[:, row].any()
        x[:, row] = x[:, row].where(is_used, before)


def warn_of_a_sum() -> None:
    _warn(
        "num_data is not given, so the loss is taken to be a sum over all the data. If it is a "
        "mean, as torch's losses are, pass the number of rows; if it is a sum, pass num_data=1."
    )


def warn_of_dropout(module: nn.Module) -> bool:
    for name, part in module.named_modules():
        if isinstance(part, DROPOUTS) and part.training and getattr(part, "p", True):
            _warn(
                f"the dropout layer {name!r} is on, so the draws are not of the posterior of the "
                "network that predicts. Call eval() on it, or set its p to 0."
            )
            return True
    return False
