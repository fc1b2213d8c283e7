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

_SELECTION_STREAM = -1  # no parameter uses it, so the chosen steps are independent of the run


def _watched_step(chain: SamplerChain) -> dict[str, Tensor]:
    """Take one step, and return its y_0."""
    with chain.sampler.observers.watching_before_prox() as seen:
        chain.step(None)
    return seen


def iterates_before_prox(sampler: SPLASampler, loss: Loss) -> Iterator[dict[str, Tensor]]:
    """Step the sampler indefinitely, giving y_0: the iterate after the noise and before any prox.

    Args:
        sampler: a sampler with a numeric `lr`, no momentum, no constraints and temperature 1.
        loss: a function without arguments that returns F at the current parameters.

    Returns:
        An endless iterator of name -> y_0. After each step the parameters hold its x.

    Raises:
        TypeError: if `sampler` is not an `SPLASampler`.
        ValueError: if the sampler does not run the paper's Algorithm 1.

    Example:
        >>> import torch
        >>> from torch_spla import L1, SPLASampler, theory
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = SPLASampler({"x": x}, lr=0.1, terms=[L1(1.0)], seed=0)
        >>> iterates = theory.iterates_before_prox(sampler, lambda: x.square().sum() / 2)
        >>> next(iterates)["x"].shape
        torch.Size([2])
    """
    algorithm_1(sampler)
    chain = SamplerChain(sampler, loss)
    return iter(lambda: _watched_step(chain), None)


def draw_iterates(
    sampler: SPLASampler, loss: Loss, steps: int, *, alpha: float = 0.0, num_samples: int = 1
) -> dict[str, Tensor]:
    """Run the sampler, and return y_0 at randomly chosen steps.

    Step r is chosen with probability proportional to (1 - lr * alpha)^-r. That is uniform for
    `alpha=0`, as in `Guarantees.kl_bound`, and otherwise geometric, as in `strong_kl_bound`. Each
    draw has the distribution that the bound is about, but all come from one run.

    Args:
        sampler: a sampler with a numeric `lr`, no momentum, no constraints and temperature 1.
        loss: a function without arguments that returns F at the current parameters.
        steps: the number of steps to take. Memory does not grow with it.
        alpha: the strong convexity of F.
        num_samples: the number of draws.

    Returns:
        Name -> `[num_samples, ...]`.

    Raises:
        TypeError: if `sampler` is not an `SPLASampler`.
        ValueError: if the sampler does not run the paper's Algorithm 1, or lr * alpha exceeds 1.

    Example:
        >>> import torch
        >>> from torch_spla import L1, SPLASampler, theory
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = SPLASampler({"x": x}, lr=0.1, terms=[L1(1.0)], seed=0)
        >>> draws = theory.draw_iterates(sampler, lambda: x.square().sum() / 2, 20, num_samples=5)
        >>> draws["x"].shape
        torch.Size([5, 2])
    """
    lr, _ = algorithm_1(sampler)
    steps, count = arguments.count("steps", steps), arguments.count("num_samples", num_samples)
    rate = lr * arguments.number("alpha", alpha)
    if rate > 1:
        raise ValueError(f"the guarantees need lr <= 1/L <= 1/alpha, got lr={lr}, alpha={alpha}")
    chain = SamplerChain(sampler, loss)
    generator = np.random.default_rng(Key(sampler.seed, sampler.steps, _SELECTION_STREAM).derive(0))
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
