"""What `theory` reads from a sampler: the constant C, and the iterates before the prox."""

import math
from itertools import islice

import pytest
import torch

from torch_spla import (
    L1,
    AbsoluteLoss,
    Box,
    EdgeTV,
    FunctionTerm,
    Gaussian,
    GridTV,
    GroupLasso,
    NuclearNorm,
    QuantileLoss,
    SPLASampler,
    Subgradient,
    theory,
)

TRIANGLE = [[0, 1, 2], [1, 2, 0]]
ROWS = torch.tensor([[1.0, 2.0, 2.0], [0.0, 0.0, 1.0]])


def sampler_of(terms, shape=(3,), lr=0.1, **options):
    return SPLASampler({"x": torch.zeros(shape, requires_grad=True)}, lr, terms, seed=0, **options)


@pytest.mark.parametrize(
    ("terms", "shape", "expected"),
    [
        ([], (3,), 0),
        ([L1(2.0)], (3,), 12),
        ([L1(2.0), L1(1.0)], (3,), 2 * (12 + 3)),
        ([EdgeTV(TRIANGLE, 2.0, [1, 1, 2])], (3,), 3 * 2 * (4 + 4 + 16)),
        ([EdgeTV(TRIANGLE, 2.0)], (3, 5), 3 * 3 * 2 * 4 * 5),
        ([EdgeTV(TRIANGLE, 2.0, coupled=True)], (3, 5), 3 * 3 * 2 * 4),
        ([EdgeTV(TRIANGLE, 2.0, batch_size=6)], (3,), 6 * 6 * 2 * (2 * 3 / 6) ** 2),
        ([EdgeTV(TRIANGLE, 2.0, method="exact")], (3,), 3 * 16),
        ([GridTV(2.0)], (4,), 3 * 3 * 2 * 4),
        ([GroupLasso(2.0)], (3, 5), 3 * 4),
        ([NuclearNorm(2.0)], (3, 5), 3 * 4),
        ([AbsoluteLoss(ROWS, torch.zeros(2))], (3,), 2 * (9 + 1)),
        ([AbsoluteLoss(ROWS, torch.zeros(2), batch_size=1)], (3,), 5 * 2**2),
    ],
)
def test_the_constant(terms, shape, expected):
    assert theory.term_constant(sampler_of(terms, shape)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "term",
    [
        EdgeTV(TRIANGLE, 2.0, [1, 1, 3], batch_size=1),
        QuantileLoss(ROWS, torch.zeros(2), quantile=0.8, batch_size=1),
    ],
)
def test_the_constant_is_the_second_moment_at_the_steepest_point(term):
    x = -torch.tensor([1.0, 2.0, 3.0]).repeat(20_000, 1)
    moment = float(term.sampled_subgradient_chains(x).square().sum(1).mean())
    assert theory.term_constant(sampler_of([term])) == pytest.approx(moment, rel=0.04)


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ([Gaussian()], {}, "Gaussian on 'x'.*not Lipschitz"),
        ([Box(lower=0)], {}, "constraint"),
        ([Subgradient(L1())], {}, "subgradient"),
        ([FunctionTerm(torch.sum, lambda x, step: x - step)], {}, "define second_moments"),
        ([EdgeTV(TRIANGLE, stream=[torch.tensor(TRIANGLE)])], {}, "independent"),
        ([EdgeTV(TRIANGLE, method="parallel")], {}, "not a prox"),
        ([], {"momentum": 0.9}, "momentum"),
        ([], {"temperature": 0.5}, "temperature"),
        ([], {"lr": 0}, "lr > 0"),
    ],
)
def test_there_is_no_constant_without_a_reason(terms, options, reason):
    with pytest.raises(ValueError, match=reason):
        theory.term_constant(sampler_of(terms, **options))


def test_x_is_the_prox_of_y0_and_watching_changes_nothing(backend):
    watched, plain = (sampler_of([L1(3.0)], (200,)) for _ in range(2))
    x, twin = (sampler.param_groups[0]["params"][0] for sampler in (watched, plain))
    iterates = theory.iterates_before_prox(watched, lambda: (x - 1).square().sum())
    draws = plain.draws(lambda: (twin - 1).square().sum())
    for before, after in islice(zip(iterates, draws, strict=True), 5):
        torch.testing.assert_close(L1(3.0).prox(before["x"], 0.1), x.detach())
        assert torch.equal(x.detach(), after["x"])
        assert (x == 0).any() and not (before["x"] == 0).any()


@pytest.mark.parametrize("alpha", [0.0, 3.0, 10.0])
def test_iterates_are_drawn_uniformly_or_geometrically(alpha):
    """A steep slope moves x by 1,000 a step, so that y_0 tells which step it is from."""
    sampler = sampler_of([], ())
    x = sampler.param_groups[0]["params"][0]
    drawn = theory.draw_iterates(sampler, lambda: -1e4 * x, 6, alpha=alpha, num_samples=20_000)
    shares = ((drawn["x"] / 1000).round().long() - 1).bincount(minlength=6) / 20_000
    expected = (1 - 0.1 * alpha) ** torch.arange(5.0, -1, -1)
    assert (shares - expected / expected.sum()).abs().max() < 4 * math.sqrt(0.25 / 20_000)
    assert sampler.steps == 6


def test_iterates_refuse_bad_input_before_any_step():
    sampler = sampler_of([L1()])
    for options, message in (({"steps": 0}, "steps"), ({"steps": 5, "alpha": 11}, "1/alpha")):
        with pytest.raises(ValueError, match=message):
            theory.draw_iterates(sampler, None, **options)
    assert sampler.steps == 0
    with pytest.raises(ValueError, match="momentum"):
        theory.iterates_before_prox(sampler_of([], momentum=0.5), None)
