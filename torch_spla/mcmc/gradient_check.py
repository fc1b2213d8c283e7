"""A finite-difference check that finds the sites in which the gradient is not that of the loss."""

import torch
from torch import Tensor

from .potential import Potential

_PATHS, _POINTS = 4, 16
_MAX_UNEXPLAINED = 0.5  # the change of the loss along one path that the gradient may miss
_MAX_SITES = 64  # each costs an evaluation


def mismatched_sites(potential: Potential, x: Tensor) -> list[str]:
    """Move one site at a time from one chain's value to another's, and integrate the gradient."""
    mismatched = []
    shares = torch.linspace(0, 1, _POINTS).to(x)
    for name, rows in list(potential.layout.rows.items())[:_MAX_SITES]:
        order = x[rows.start].argsort()
        starts, ends = x[:, order[:_PATHS]], x[:, order.flip(0)[:_PATHS]]
        shift = torch.zeros_like(starts)
        shift[rows] = (ends - starts)[rows]
        path = starts[:, :, None] + shift[:, :, None] * shares
        loss, gradient = potential.loss(path.flatten(1))
        derivatives = (gradient.reshape(path.shape) * shift[:, :, None]).sum(0) / (_POINTS - 1)
        loss = loss.reshape(-1, _POINTS)
        error = (loss.diff() - (derivatives[:, 1:] + derivatives[:, :-1]) / 2).abs()
        # A kink, or rounding, explains this much.
        allowed = derivatives.diff().abs() + 8 * torch.finfo(x.dtype).eps * loss[:, 1:].abs()
        if (error - allowed).nan_to_num(0, 0, 0).clamp_min(0).sum(1).max() > _MAX_UNEXPLAINED:
            mismatched.append(name)
    return mismatched
