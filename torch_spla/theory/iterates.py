"""The iterates y_0: after the gradient step and the noise, and before any prox."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .. import arguments
from ..kernels.randomness import Key
from ..sampler import SPLASampler
from ..training.sampler_chain import Loss, SamplerChain
from .scope import algorithm_1

_PICKS = -1  # a stream that no parameter has, so that the picks are independent of the run


def _watched_step(chain: SamplerChain) -> dict[str, Tensor]:
    with chain.sampler.observers.watching_before_prox() as seen:
        chain.step(None)
    return seen


def iterates_before_prox(sampler: SPLASampler, loss: Loss) -> Iterator[dict[str, Tensor]]:
    """Step without end, and give each step's y_0 by name. The parameters hold its x."""
    algorithm_1(sampler)
    chain = SamplerChain(sampler, loss)
    return iter(lambda: _watched_step(chain), None)


def draw_iterates(
    sampler: SPLASampler, loss: Loss, steps: int, *, alpha: float = 0.0, num_samples: int = 1
) -> dict[str, Tensor]:
    """Take `steps` steps, and give y_0 at random ones among them: name -> `[num_samples, ...]`.

    Step r is drawn in proportion to (1 - lr * alpha)^-r. That is uniform for `alpha=0`, as in
    `Guarantees.kl_bound`, and else geometric, as in `strong_kl_bound`. Each draw has the law that
    the bound is about, but they share one run. Memory does not grow with `steps`.
    """
    lr, _ = algorithm_1(sampler)
    steps, count = arguments.count("steps", steps), arguments.count("num_samples", num_samples)
    rate = lr * arguments.number("alpha", alpha)
    if rate > 1:
        raise ValueError(f"the guarantees need lr <= 1/L <= 1/alpha, got lr={lr}, alpha={alpha}")
    chain = SamplerChain(sampler, loss)
    generator = np.random.default_rng(Key(sampler.seed, sampler.steps, _PICKS).derive(0))
    slots: dict[int, list[int]] = {}
    for slot, age in enumerate(_ages(generator.random(count), steps, rate).tolist()):
        slots.setdefault(steps - 1 - age, []).append(slot)
    draws = {name: x.new_empty(count, *x.shape[1:]) for name, x in chain.positions().items()}
    for step in range(steps):
        if step not in slots:
            chain.step(None)
            continue
        for name, before in _watched_step(chain).items():
            draws[name][slots[step]] = before
    return draws


def _ages(uniform: np.ndarray, steps: int, rate: float) -> np.ndarray:
    """Steps back from the last, with P(age) proportional to (1 - rate)^age, by the inverse CDF."""
    if rate == 0:
        ages = uniform * steps
    elif rate == 1:
        ages = 0 * uniform
    else:
        decay = math.log1p(-rate)
        ages = np.log1p(uniform * math.expm1(decay * steps)) / decay
    return ages.astype(np.int64).clip(max=steps - 1)
