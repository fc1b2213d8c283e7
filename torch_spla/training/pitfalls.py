"""Warnings for practices that suit an optimizer, but silently change a sampler's target."""

import math
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..errors import SamplingWarning
from .groups import Group

_OUR_KEYS = {"params", "param_names", "lr", "auto", "momentum", "temperature", "num_data", "spla"}
_SCHEDULER_KEYS = {"initial_lr", "max_lr", "min_lr", "swa_lr", "base_momentum", "max_momentum"}
_KNOWN_KEYS = {*_OUR_KEYS, *_SCHEDULER_KEYS, "name", "lr_scale"}
_WEIGHT_DECAY = (
    "Its place is taken by a prior: weight_decay=w on a mean loss over N rows is the term "
    "Gaussian(1 / sqrt(w * N))."
)
_CLIPPED = (
    "the gradients look clipped, as their {} keeps coming out as {:.4g}. Clipping weakens the "
    "data's pull, so the draws are too widely spread. Turn it off: max_grad_norm=0 in Hugging "
    "Face's Trainer, and gradient_clip_val=None in Lightning's."
)
_DROPOUT_LAYERS = (nn.modules.dropout._DropoutNd, nn.RReLU)


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=5)


class UnknownKeyCheck:
    """Warns once of each key of a parameter group that the sampler ignores. torch accepts any."""

    def __init__(self) -> None:
        self._seen = set(_KNOWN_KEYS)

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


@dataclass(frozen=True)
class ClippingOptions:
    """The constants of `ClippingCheck`."""

    window: int = 16  # measurements that are compared
    test_every: int = 8  # measurements; this many first steps are all measured
    measure_every: int = 32  # steps, after those
    min_repeats: int = 5  # of the maximum within the window
    tolerance: float = 2e-5  # relative; values this close to the maximum count as repeats
    min_variation: float = 1e-3  # relative sd that another statistic must show at those repeats


CLIPPING = ClippingOptions()


class ClippingCheck:
    """Detects gradient clipping: a norm, or the largest element, keeps hitting the same maximum."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        # Each is `[parameters, 3]`: a gradient's squared norm, minimum and maximum.
        self._window: deque[Tensor] = deque(maxlen=CLIPPING.window)
        self._steps = self._measurements = self._last_version = 0
        self._last_grad: Callable[[], Tensor | None] = lambda: None  # a weak reference

    def observe(self, groups: Sequence[Group]) -> None:
        """Call before each step."""
        self._steps += 1
        is_due = self._steps <= CLIPPING.test_every or self._steps % CLIPPING.measure_every == 0
        if self.problems or not is_due:
            return
        grads = [p.grad for group in groups for p in group["params"] if p.grad is not None]
        grads = [g for g in grads if type(g) is Tensor and not g.is_sparse and g.numel()]
        # A gradient that nothing has written to since backward cannot have been clipped.
        if not any(g._version for g in grads) or grads[0].is_meta:
            return
        if self._last_version == grads[0]._version and self._last_grad() is grads[0]:
            return  # the same gradient as last time would look like a repeat
        self._last_grad, self._last_version = weakref.ref(grads[0]), grads[0]._version
        widened = [g if g.element_size() >= 4 else g.float() for g in grads]
        real = [torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in widened]
        rows = [torch.stack([g.reshape(-1) @ g.reshape(-1), *g.aminmax()]) for g in real]
        if self._window and len(self._window[0]) != len(rows):
            self._window.clear()
        self._window.append(torch.stack([row.to(rows[0]) for row in rows]))
        self._measurements += 1
        if self._measurements % CLIPPING.test_every == 0:
            self._test(torch.stack(list(self._window)).cpu().double())

    def _test(self, window: Tensor) -> None:
        squares, largest = window[:, :, 0], window[:, :, 1:].abs().amax((1, 2))
        norm = squares.sum(1).sqrt()
        # Each statistic has a control, which must vary while the statistic repeats. Otherwise the
        # whole gradient repeats, as it does under a loss such as |x|.
        for name, statistic, control in (
            ("norm", norm, largest),
            ("largest element", largest, norm),
            *(("norm in one tensor", tensor_norm, norm) for tensor_norm in squares.sqrt().T),
        ):
            maximum = float(statistic.nan_to_num(0, 0).max())
            at_maximum = control[statistic >= maximum * (1 - CLIPPING.tolerance)]
            repeats = 0 < maximum < math.inf and len(at_maximum) >= CLIPPING.min_repeats
            if repeats and at_maximum.std() > CLIPPING.min_variation * at_maximum.mean():
                self.problems.append(_CLIPPED.format(name, maximum))
                _warn(self.problems[0])
                return


def warn_of_missing_num_data() -> None:
    _warn(
        "num_data is not given, so the loss is taken to be a sum over all the data. If it is a "
        "mean, as torch's losses are, pass the number of rows; if it is a sum, pass num_data=1."
    )


def warn_of_dropout(module: nn.Module) -> bool:
    """Warn if a dropout layer is active, and return whether one is."""
    for name, layer in module.named_modules():
        if isinstance(layer, _DROPOUT_LAYERS) and layer.training and getattr(layer, "p", True):
            _warn(
                f"the dropout layer {name!r} is on, so the draws are not of the posterior of the "
                "network that predicts. Call eval() on it, or set its p to 0."
            )
            return True
    return False
