"""The cost of `step()` with the gradients given, and the memory that collecting draws takes."""

import math
import multiprocessing
import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch

from torch_spla import L1, Gaussian, SPLASampler

from .report import duration, figure, seconds_of_each, seconds_per_call, table

LR, LAM = 1e-4, 1.0
LARGE = [(25_000, 1000), *[(1000, 1000), (1000,)] * 25]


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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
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


def _large_network():
    """50 million parameters, half of them in one table, as in a small language model."""
    params = [torch.randn(shape, requires_grad=True) for shape in LARGE]
    for p in params:
        p.grad = torch.randn_like(p)
    return params


def _beside_adamw():
    params, prior = _large_network(), [Gaussian(1.0)]
    samplers = {
        '`lr="auto"`, after warm-up': SPLASampler(params, terms=prior, warmup_steps=1),
        '`lr="auto"`, first half of warm-up': SPLASampler(params, terms=prior),
        '`lr="auto"`, second half': SPLASampler(params, terms=prior, warmup_steps=24),
        "a numeric `lr`, with momentum": SPLASampler(params, LR, prior, momentum=0.9),
    }
    for _ in range(12):
        samplers['`lr="auto"`, second half'].step()
    steps = [torch.optim.AdamW(params, fused=True).step, *(s.step for s in samplers.values())]
    adamw, *ours = seconds_of_each(steps, 5)
    rows = zip(samplers, ours, strict=True)
    return [
        ["fused `AdamW`", duration(adamw)],
        *([n, f"{duration(t)} ({t / adamw:.2f}×)"] for n, t in rows),
    ]


def _bytes_of_collecting(lr):
    """In a process of its own: the peak with a folder, over the memory without a collector."""
    params = _large_network()
    sampler = SPLASampler(params, lr, [Gaussian(1.0)], momentum=0.9, warmup_steps=1)
    sampler.step()
    before = psutil.Process().memory_info().rss
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True):
        collector = sampler.collect(folder=folder)
        for _ in range(5):
            sampler.step()
        collector.posterior()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (peak - before) / sum(p.numel() for p in params)


def run(options):
    header = ["parameters", "ours", "with momentum", "plain torch", "`SGD`", "`posteriors` SGLD"]
    rows = [_row("one tensor, 4 million", [(4_000_000,)]), _row("ResNet-18", resnet18_shapes())]
    large = []
    for lr in ("auto", LR):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            added = pool.submit(_bytes_of_collecting, lr).result()
        large.append([f"collecting into a folder, `lr={lr!r}`", f"{added:.1f} bytes a parameter"])
    large = table(["50 million parameters under `Gaussian`", "cost"], _beside_adamw() + large)
    return f"{table(header, rows)}\n\n{large}"
