"""The cost of `step()` with `L1`, gradients given."""

import math
import warnings

import torch

from torch_spla import L1, SPLASampler

from .report import duration, figure, seconds_of_each, seconds_per_call, table

LR, LAM = 1e-4, 1.0


def resnet18_shapes():
    shapes, before = [(64, 3, 7, 7), (64,), (64,)], 64
    for width in (64, 64, 128, 128, 256, 256, 512, 512):
        kernels = [(before, 3, 3), (width, 3, 3)] + ([(before, 1, 1)] if before != width else [])
        for kernel in kernels:
            shapes += [(width, *kernel), (width,), (width,)]
        before = width
    return [*shapes, (1000, 512), (1000,)]


@torch.no_grad()
def _plain_step(params, noises):
    """The same update in place, with its scratch memory allocated ahead."""
    for p, noise in zip(params, noises, strict=True):
        p.add_(p.grad, alpha=-LR).add_(noise.normal_(), alpha=math.sqrt(2 * LR))
        p.sub_(torch.clamp(p, -LR * LAM, LR * LAM, out=noise))


def _posteriors_step(params):
    """Its update takes the gradient itself, so the time of that alone is taken off."""
    with warnings.catch_warnings(action="ignore"):
        import posteriors

    values = {str(index): p.detach() for index, p in enumerate(params)}

    def log_posterior(tensors, batch):
        return -LAM * sum(tensor.abs().sum() for tensor in tensors.values()), torch.tensor([])

    transform = posteriors.sgmcmc.sgld.build(log_posterior, LR)
    state = transform.init(values)
    whole = seconds_per_call(lambda: transform.update(state, None, inplace=True))
    gradient = torch.func.grad_and_value(log_posterior, has_aux=True)
    return whole - seconds_per_call(lambda: gradient(values, None))


def _row(label, shapes):
    params = [torch.randn(shape, requires_grad=True) for shape in shapes]
    for p in params:
        p.grad = torch.randn_like(p)
    noises = [torch.empty_like(p) for p in params]
    ours, *peers = seconds_of_each(
        [
            SPLASampler(params, LR, [L1(LAM)]).step,
            SPLASampler(params, LR, [L1(LAM)], momentum=0.9).step,
            lambda: _plain_step(params, noises),
            torch.optim.SGD(params, LR).step,
        ]
    )
    peers.append(_posteriors_step(params))
    return [label, duration(ours), *(f"{duration(t)} ({figure(t / ours)}×)" for t in peers)]


def run(options):
    header = ["parameters", "ours", "with momentum", "plain torch", "`SGD`", "`posteriors` SGLD"]
    rows = [_row("one tensor, 4 million", [(4_000_000,)]), _row("ResNet-18", resnet18_shapes())]
    return table(header, rows)
