"""Finding the sites in which the gradient is not that of the loss."""

import torch

from .hmc_chains import HMCChains

_PATHS, _POINTS = 4, 16
_PLAIN = 0.5  # of the loss along one path, that no slope on the way explains
_MAX_SITES = 64  # each costs an evaluation


def mismatched_sites(chains: HMCChains) -> list[str]:
    """Move one site at a time from one chain's value to another's, and watch the loss."""
    x, found = chains.point.x, []
    shares = torch.linspace(0, 1, _POINTS).to(x)
    for name, rows in list(chains.layout.rows.items())[:_MAX_SITES]:
        order = x[rows.start].argsort()
        starts, ends = x[:, order[:_PATHS]], x[:, order.flip(0)[:_PATHS]]
        shift = torch.zeros_like(starts)
        shift[rows] = (ends - starts)[rows]
        path = starts[:, :, None] + shift[:, :, None] * shares
        loss, gradient = chains.potential.loss(path.flatten(1))
        slopes = (gradient.reshape(path.shape) * shift[:, :, None]).sum(0) / (_POINTS - 1)
        loss = loss.reshape(-1, _POINTS)
        surprise = (loss.diff() - (slopes[:, 1:] + slopes[:, :-1]) / 2).abs()
        # A kink, or rounding, explains this much.
        allowed = slopes.diff().abs() + 8 * torch.finfo(x.dtype).eps * loss[:, 1:].abs()
        if (surprise - allowed).nan_to_num(0, 0, 0).clamp_min(0).sum(1).max() > _PLAIN:
            found.append(name)
    return found
