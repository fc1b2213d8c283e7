"""Moments by quadrature, and a way to run many copies of a small problem as one tensor."""

import numpy as np
import torch

from torch_spla import SPLASampler


def quadrature(potential, low=-15.0, high=15.0):
    """The mean and variance of exp(-potential) on an interval."""
    x = np.linspace(low, high, 200_001)
    density = np.exp(potential(x).min() - potential(x))
    mean = np.trapezoid(x * density, x) / np.trapezoid(density, x)
    return mean, np.trapezoid((x - mean) ** 2 * density, x) / np.trapezoid(density, x)


def settle(start, gradient, steps, **options):
    """The state after `steps` steps. Its independent elements are independent draws."""
    x = start.clone().requires_grad_()
    sampler = SPLASampler([x], seed=0, **options)
    for _ in range(steps):
        x.grad = None if gradient is None else gradient(x.detach()).clone()
        sampler.step()
    return x.detach()


def assert_moments(draws, mean, variance, bias=0.0):
    """Within 4 standard errors, plus a `bias` in sds for the mean and relative for the variance."""
    draws = torch.as_tensor(draws).double().flatten()
    squares = (draws - draws.mean()) ** 2
    root = len(draws) ** 0.5
    assert abs(draws.mean() - mean) <= 4 * draws.std() / root + bias * variance**0.5
    assert abs(squares.mean() - variance) <= 4 * squares.std() / root + bias * variance


def assert_close_to(draws, mean, sd, within=(0.12, 0.08)):
    """Four standard errors at an ESS of 1,100: each mean in sds, each sd as a ratio."""
    draws, mean, sd = (torch.as_tensor(value).double() for value in (draws, mean, sd))
    assert ((draws.mean(0) - mean) / sd).abs().max() <= within[0]
    assert (draws.std(0) / sd - 1).abs().max() <= within[1]
