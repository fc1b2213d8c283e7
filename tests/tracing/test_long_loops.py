"""The cheaper forms of long loops give what autograd gives, and are in fact cheaper."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.distributions import Normal

from tests.tracing.test_tracing import COMPILER
from torch_spla.tracing import compiler
from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.simplifier import Simplifier
from torch_spla.tracing.tape import record

pytestmark = COMPILER
ROWS, CHAINS = 601, 5
_generator = torch.Generator().manual_seed(0)


def normal(*shape):
    return torch.randn(*shape, generator=_generator, dtype=torch.float64)


X, Y, WIDE = normal(ROWS, 7), normal(ROWS), normal(ROWS, 7).repeat(1, 40)[:131, :259]
GROUP, OTHER = (torch.randint(n, (ROWS,), generator=_generator) for n in (40, 3))
LABELS = (Y > 0).double()
COLLINEAR = torch.cat([X[:, :3], X[:, :1], 0 * X[:, :1], torch.ones_like(X[:, :2])], 1)
MISSING = Y.where(OTHER > 0, math.nan)


def gaussian(mean, x, y=Y):
    return -Normal(mean, x[0].exp(), validate_args=False).log_prob(y).sum()


def bernoulli(logits, labels=LABELS):
    return F.binary_cross_entropy_with_logits(logits, labels, reduction="none").sum()


def edited(x):
    mean = X @ x[1:8]
    before = gaussian(mean.clone(), x)
    mean[3] = x[9].exp()
    return before + gaussian(mean, x)


LINEAR = {
    "regression": lambda x: gaussian(x[8] + X @ x[1:8], x),
    "collinear": lambda x: gaussian(COLLINEAR @ x[1:8], x),
    "by hand": lambda x: gaussian(2 - x[1] * X[:, 0] + X[:, 1] * x[2].exp() / 3, x),
    "groups": lambda x: gaussian(x[10:50][GROUP] * x[9] + X @ x[1:8], x),
    "crossed": lambda x: gaussian(x[10:50][GROUP] - x[1:4][OTHER], x),
    "table": lambda x: gaussian(x[1:7, None] + x[8], x, Y[:600].view(6, 100)),
    "weights": lambda x: ((X @ x[1:8] - Y) / X[:, 0].exp()).square().sum(),
    "cells": lambda x: bernoulli(x[10:15][GROUP % 5] + x[1:4][OTHER] - x[0] * (X[:, 0] > 0)),
    "dot": lambda x: (r := Y - x[1:8] @ X.T) @ r,
    "column": lambda x: (X @ x[1:8, None] - Y[:, None]).square().mean(),
}
OTHERS = {
    "slopes": lambda x: gaussian(x[10:50][GROUP] + x[1:4][OTHER] * X[:, 0], x),
    "curved": lambda x: gaussian((X @ x[1:8]).tanh(), x),
    "edited": edited,
    "missing": lambda x: (x[1] * Y - MISSING).nan_to_num().square().sum(),
    "two residuals": lambda x: ((X @ x[1:8] - Y) * (Y - x[0])).sum(),
    "shifts": lambda x: (3 - (x[0] - (Y * x[1]).sin() * x[2]) * 2 + x[3]).sum(),
    "rows": lambda x: (x[0] * (X * x[1:8]).cos() - x[9]).sum(1).square().sum(),
    "wide": lambda x: (WIDE @ x.repeat(6)[:259].sin()).cos().sum(),
    "logistic": lambda x: bernoulli(X @ x[1:8] + x[10:50][GROUP]),
    "cell slopes": lambda x: bernoulli(x[1:4][OTHER] * X[:, 0].sign() + X[:, :2].sign() @ x[5:7]),
    "one cell": lambda x: bernoulli(x[0] * (Y != 0) + Y.abs().sign()),
    "mixture": lambda x: (x[:3] - (Y[:, None] - 9 * x[3:6]).square()).logsumexp(1).sum(),
    "saturated": lambda x: bernoulli(400 * Y * x[0]),
    "items": lambda x: bernoulli(x[:12, None] * x - x[:12, None], LABELS[:600].view(12, 50)),
    "activations": lambda x: (F.logsigmoid(Y * x[0]) + F.softplus(Y * x[1]).sigmoid()).sum(),
}


def compiled(loss, x):
    return Compiled(record(lambda sites: loss(sites["x"]), {"x": x}), CHAINS, 10**12, False)


def by_autograd(loss, points):
    points = points.clone().requires_grad_()
    values = torch.stack([loss(x) for x in points.T])
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


@pytest.mark.parametrize("name", [*LINEAR, *OTHERS])
def test_the_loss_and_its_gradient_are_autograds(name):
    loss, points = (LINEAR | OTHERS)[name], normal(50, CHAINS)
    code = compiled(loss, points[:, 0].clone())
    torch.testing.assert_close(
        code(points), by_autograd(loss, points), rtol=1e-11, atol=1e-9, equal_nan=True
    )
    if name in LINEAR:  # a pass over the rows takes at least ten iterations for each
        assert code.work < 5 * ROWS


def test_small_residuals_of_large_collinear_data_keep_their_digits():
    design = torch.stack([torch.ones_like(Y), 1e6 + X[:, 0]], 1)
    best = torch.tensor([-1e6, 100.0], dtype=torch.float64)
    y = design @ best + Y

    def loss(x):
        return (y - design @ x).square().sum()

    points = best[:, None] + (design[0].flip(0) * torch.tensor([1, -1]))[:, None] * normal(3) / 20
    found = compiled(loss, best)(points)[0]
    # The normal equations would be off by about 1e-16 * y @ y, which is 600.
    torch.testing.assert_close(found, by_autograd(loss, points)[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("weight", "is_narrow"), [(1.0, True), (1e6, False)])
def test_float32_is_used_only_where_its_error_cannot_show(weight, is_narrow):
    logits, points = 5 * Y.float(), normal(1, CHAINS).float().double()

    def loss(x):
        return weight * bernoulli(logits.to(x.dtype) * x, LABELS.to(x.dtype))

    code, expected = compiled(loss, torch.ones(1)), by_autograd(loss, points)
    torch.testing.assert_close(code.in_float64(points), expected, rtol=1e-12, atol=0)
    torch.testing.assert_close(code(points), expected, rtol=1e-12, atol=1e-4)
    assert torch.equal(code(points)[0], code.in_float64(points)[0]) != is_narrow


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_row_of_a_cross_entropy_is_within_its_bound(dtype):
    def loss(x):
        return bernoulli(x, torch.zeros_like(x))

    code = compiled(loss, torch.zeros(129, dtype=dtype))
    sizes = torch.logspace(-4, 3, 2000, dtype=torch.float64)
    logits = torch.cat([-sizes, sizes, torch.tensor([0, 1e30, -1e30, math.nan])])
    values, slopes = code(logits.expand(129, -1))
    tolerances = {"rtol": 1e-14, "atol": 2e-7 if dtype == torch.float32 else 1e-300}
    softplus = logits.logaddexp(torch.zeros_like(logits))
    torch.testing.assert_close(values / 129, softplus, equal_nan=True, **tolerances)
    torch.testing.assert_close(slopes[128], logits.sigmoid(), equal_nan=True, **tolerances)


def test_a_setting_is_not_taken_for_fixed_data():
    program = Simplifier(1)
    setting, data = program.setting("weights", Y.numpy()), program.constant(Y.numpy())
    assert program.is_fixed(data) and not program.is_fixed(setting)
    assert (program.values(data) == Y.numpy()).all()


def test_without_avx2(monkeypatch):
    monkeypatch.setattr(compiler, "_has_avx2", lambda: False)
    monkeypatch.setattr(compiler, "_built", {})
    for name in ("_prelude", "_vector_library"):
        monkeypatch.setattr(compiler, name, getattr(compiler, name).__wrapped__)
    test_float32_is_used_only_where_its_error_cannot_show(1.0, True)
    test_the_loss_and_its_gradient_are_autograds("logistic")
