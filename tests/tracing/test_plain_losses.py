"""Which path a plain loss takes, and that none freezes what changes between calls."""

import functools
import itertools
import random
import shutil

import numpy as np
import pytest
import torch

from tests.reference.laws import assert_close_to, quadrature
from torch_spla import L1, sample
from torch_spla.mcmc.target import Target, dense

COMPILER = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


def square(sites, centre=1.0):
    return (sites["x"] - centre).square().sum() / 2


def prepared(loss, x, max_steps=10_000):
    target = Target(loss, {name: [] for name in x})
    target.choose_path({name: value[:1] for name, value in x.items()}, 32, max_steps, False)
    return target


@COMPILER
def test_a_plain_loss_with_a_term_is_compiled_and_right():
    result = sample(square, {"x": torch.zeros(2)}, {"x": L1(1.0)}, progress=False)
    mean, variance = quadrature(lambda x: (x - 1) ** 2 / 2 + np.abs(x))
    assert result.info["gradient"].startswith("compiled")
    assert_close_to(result.get_samples()["x"], mean, variance**0.5)


@pytest.mark.parametrize(
    ("max_steps", "path"), [(5, "traced"), pytest.param(10_000, "compiled", marks=COMPILER)]
)
def test_mixed_dtypes_and_an_ignored_site(max_steps, path):
    x = {"x": torch.randn(4, 2), "y": torch.randn(4).double(), "unused": torch.randn(4, 3)}
    target = prepared(lambda s: square(s) + s["y"].exp(), x, max_steps)
    assert target.path.startswith(path) and (target.compiled is None) == (path == "traced")
    expected = {"x": x["x"] - 1, "y": x["y"].exp(), "unused": torch.zeros(4, 3)}
    torch.testing.assert_close(dense(target.gradient(x), x), expected)


class Counting:
    calls = 0

    def __call__(self, sites):
        self.calls += 1
        return square(sites, self.calls // 100)


def from_iterator(sites, centres):
    return square(sites, next(centres) // 100)


def with_closure():
    calls = 0

    def loss(sites):
        nonlocal calls
        calls += 1
        return square(sites, calls // 100)

    return loss


def with_tensor():
    calls = torch.zeros(())
    return lambda sites: square(sites, calls.add_(1) // 100)


def rarely(draw):
    return lambda sites: square(sites, float(draw() < 1e-3))


@pytest.mark.parametrize("size", [2, 3000])
@pytest.mark.parametrize(
    "make",
    [
        Counting,
        with_closure,
        with_tensor,
        lambda: functools.partial(from_iterator, centres=itertools.count()),
        lambda: rarely(lambda: torch.rand(())),
        lambda: rarely(lambda: np.random.rand()),
        lambda: rarely(lambda: random.random()),
        lambda: rarely(np.random.default_rng(0).random),
        lambda: rarely(random.Random(0).random),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_spla.PerformanceWarning")
def test_a_loss_with_state_stays_eager_though_its_first_calls_agree(make, size):
    assert prepared(make(), {"x": torch.zeros(1, size)}).path.startswith("eager")


@pytest.mark.filterwarnings("ignore::torch_spla.PerformanceWarning")
def test_a_loss_that_raises_outside_its_domain_is_nan_there():
    def loss(sites):
        return -torch.distributions.Exponential(1.0, validate_args=True).log_prob(sites["x"])

    x = {"x": torch.tensor([1.0, -1.0, 2.0])}
    assert prepared(loss, x).evaluate(x)[0].isnan().tolist() == [False, True, False]
