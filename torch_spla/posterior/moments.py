"""Running means and variances in eight bytes an element, for tensors too large for `sums`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .sums import Statistics

_CHUNK = 2**18  # elements updated at once, which bounds the size of temporaries


class Moments:
    """Welford's (1962) online mean and variance over the draws of all chains, on the CPU."""

    def __init__(self, like: Tensor) -> None:
        dtype = torch.promote_types(like.dtype, torch.float32)
        self.mean = like[0].to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
        self.squares = torch.zeros_like(self.mean)
        self.count = 0

    def state_dict(self) -> dict[str, object]:
        """The attributes, not copied."""
        return dict(vars(self))

    @classmethod
    def from_state_dict(cls, state: Mapping[str, object]) -> "Moments":
        moments = cls.__new__(cls)
        vars(moments).update(state)
        return moments

    def add_draw(self, x: Tensor) -> None:
        """Add `x[chains, ...]`."""
        self.count += len(x)
        rows, means, squares = x.reshape(len(x), -1), self.mean.view(-1), self.squares.view(-1)
        for start in range(0, len(means), width := max(_CHUNK // len(x), 1)):
            part = slice(start, start + width)
            offset = rows[:, part].to(means) - means[part]
            shift = offset.sum(0) / self.count
            means[part] += shift
            squares[part] += (offset * (offset - shift)).sum(0)

    def statistics(self) -> Statistics:
        """The mean and the sd. The Monte Carlo error and the bias check are NaN."""
        unknown = self.mean.new_full((), torch.nan).expand_as(self.mean)
        std = (self.squares / max(self.count - 1, 1)).clamp_min_(0).sqrt_()
        return Statistics(self.mean.clone(), std, unknown, unknown, unknown)
