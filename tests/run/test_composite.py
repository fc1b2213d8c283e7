"""Ill-conditioned and improper problems, with defaults in float32."""

import warnings

import pytest
import torch
from torch.nn.functional import softplus

from tests.reference.laws import assert_close_to
from torch_spla import AbsoluteLoss, Gaussian, HingeLoss, QuantileLoss, sample


def run(loss, size, terms=(), max_steps=3000):
    by_site = None if loss is None else lambda sites: loss(sites["w"])
    init = {"w": torch.zeros(size)}
    return sample(by_site, init, {"w": list(terms)}, max_steps=max_steps, progress=False)


def problems_of(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = run(*args, **options)
    return " ".join(posterior.problems()), posterior.info["warmup_steps"]


def design(rows, size, is_collinear=False):
    torch.manual_seed(0)
    X = torch.randn(rows, size)
    if is_collinear:
        X[:, -1] = X[:, 0]
    return X, X[:, 0] + torch.randn(rows)


def squares(X, y):
    return lambda w: (X @ w - y).square().sum() / 2


@pytest.mark.parametrize(
    ("rows", "size", "is_collinear", "scale"),
    [
        (100, 4, True, 1e5),
        (10, 30, False, 1e3),
        (50, 260, False, 10.0),
        pytest.param(180, 260, False, 10.0, marks=pytest.mark.slow),
        pytest.param(520, 260, True, 10.0, marks=pytest.mark.slow),
    ],
)
def test_directions_that_only_the_prior_holds(rows, size, is_collinear, scale):
    X, y = design(rows, size, is_collinear)
    posterior = run(squares(X, y), size, [Gaussian(scale)])
    X, y = X.double(), y.double()
    covariance = torch.linalg.inv(X.T @ X + torch.eye(size).double() / scale**2)
    mean, sd = covariance @ X.T @ y, covariance.diag().sqrt()
    # Four standard errors, at an ESS of 400.
    assert ((posterior.mean["w"] - mean) / sd).abs().max() < 0.2
    assert (posterior.std["w"] / sd - 1).abs().max() < 0.15


@pytest.mark.parametrize(
    ("rows", "size", "is_collinear"), [(100, 4, True), (10, 30, False), (50, 260, False)]
)
@pytest.mark.parametrize("as_term", [False, True])
def test_a_flat_direction_is_named_soon(rows, size, is_collinear, as_term):
    X, y = design(rows, size, is_collinear)
    model = (None, size, [AbsoluteLoss(X, y)]) if as_term else (squares(X, y), size)
    problems, steps = problems_of(*model)
    assert "collinear or constant columns, or fewer rows than columns" in problems
    assert steps < 500


def test_two_equal_columns_among_hundreds_are_named():
    problems, _ = problems_of(squares(*design(520, 260, True)), 260)
    assert "flat along a direction in w[0], w[259]." in problems


@pytest.mark.parametrize("as_term", [False, True])
def test_separable_classes_are_named_soon(as_term):
    X, _ = design(100, 3)
    y = X.sum(1).sign()
    model = (None, 3, [HingeLoss(X, y)]) if as_term else (lambda w: softplus(-y * (X @ w)).sum(), 3)
    problems, steps = problems_of(*model)
    assert "separable classes" in problems
    assert steps < 500


def test_heavy_tails_are_not_called_improper():
    problems, _ = problems_of(lambda w: w.square().log1p().sum(), 3, max_steps=1000)
    assert "is improper" not in problems


def test_a_prior_too_wide_for_float32_is_not_called_improper():
    problems, _ = problems_of(squares(*design(100, 4, True)), 4, [Gaussian(1e8)], max_steps=600)
    assert "only the prior holds a direction in w[0], w[3]" in problems
    assert "is improper" not in problems


def test_a_subsampled_row_loss_is_as_quick_and_as_right_as_the_whole():
    X = torch.stack([torch.ones(5000), 50 + 3 * torch.randn(5000), torch.randn(5000)], 1)
    y, start = X[:, 1] + 2 * torch.randn(5000), {"w": torch.zeros(3)}
    whole = sample(None, start, {"w": QuantileLoss(X, y, quantile=0.8)})
    batched = sample(None, start, {"w": QuantileLoss(X, y, quantile=0.8, batch_size=64)})
    assert_close_to(batched.get_samples()["w"], whole.mean["w"], whole.std["w"])
    assert batched.info["warmup_steps"] + batched.info["steps"] < 1500
