"""The guarantees, against what the sampler does on targets in one dimension."""

import math
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from examples.laplace_toy import NoisyAbs
from torch_spla import L1, SPLASampler, theory

COPIES = 100_000  # the potential is a sum over elements, so each is a chain of its own
START = 4.0


class Target:
    """exp(-alpha x^2 / 2 - lam |x|), and distances of draws from it."""

    def __init__(self, alpha, lam, sigma_f=0.0, noisy=False):
        self.alpha, self.sigma_f = alpha, sigma_f
        self.terms = [NoisyAbs()] if noisy else [L1(lam)] if lam else []
        self.grid = np.linspace(-30, 30, 600_001)
        density = np.exp(-alpha * self.grid**2 / 2 - lam * np.abs(self.grid))
        self.cdf = np.cumsum(density) / density.sum()
        self.quantiles = np.interp((np.arange(COPIES) + 0.5) / COPIES, self.cdf, self.grid)
        one = SPLASampler([torch.zeros(1, requires_grad=True)], 0.1, self.terms)
        self.guarantees = theory.Guarantees(
            d=1,
            L=alpha,
            alpha=alpha,
            sigma_f=sigma_f,
            C=theory.term_constant(one),
            initial_w2=self.w2(torch.full((COPIES,), START)),
        )

    def start(self, lr, at=START):
        x = torch.full((COPIES,), at, requires_grad=True)

        def loss():
            return (self.alpha * x.square() / 2 + self.sigma_f * torch.randn(COPIES) * x).sum()

        return x, SPLASampler({"x": x}, lr, self.terms, seed=0), loss

    def w2(self, draws):
        return float(np.mean((np.sort(draws.detach().numpy()) - self.quantiles) ** 2))

    def kl(self, draws):
        """Over bins of width 0.1, which are finer than any law here."""
        counts, edges = np.histogram(draws.numpy(), 400, (-20, 20))
        wanted = np.diff(np.interp(edges, self.grid, self.cdf)).clip(1e-300)[counts > 0]
        shares = counts[counts > 0] / counts.sum()
        return float(shares @ np.log(shares / wanted))


STRONG = [(1.0, 0.0), (2.0, 1.5), (1.0, 1.0, 2.0)]
CONVEX = [*STRONG, (0.0, 1.0), (0.0, 1.0, 0.0, True)]


def test_the_distances_match_closed_forms():
    target, draws = Target(1.0, 0.0), 1 + 0.5 * torch.randn(COPIES)
    assert target.w2(draws) == pytest.approx(1 + 0.5**2, rel=0.01)
    assert target.kl(draws) == pytest.approx(math.log(2) + (0.25 + 1 - 1) / 2, rel=0.01)


@pytest.mark.parametrize("lr", [0.05, 0.4])
@pytest.mark.parametrize("settings", CONVEX)
def test_theorem_1_holds_at_every_step(settings, lr):
    target = Target(*settings)
    x, sampler, loss = target.start(lr)
    before = target.w2(x)
    for seen in islice(theory.iterates_before_prox(sampler, loss), 15):
        after = target.w2(x)
        room = (1 - lr * target.alpha) * before - after + lr**2 * target.guarantees.bias_constant
        noise = 4 * 2 * math.sqrt(before * (2 * lr + lr**2 * 5) / COPIES)  # of the change in W^2
        assert 2 * lr * target.kl(seen["x"]) <= room + noise
        before = after


def mixture(target, lr, steps, alpha):
    """Each copy's y_0 at a step of its own, drawn as the corollaries draw it."""
    _, sampler, loss = target.start(lr)
    picks = torch.multinomial((1 - lr * alpha) ** -torch.arange(steps).double(), COPIES, True)
    iterates = islice(theory.iterates_before_prox(sampler, loss), steps)
    return sum(seen["x"] * (picks == step) for step, seen in enumerate(iterates))


@pytest.mark.parametrize(("lr", "steps"), [(0.05, 10), (0.05, 100), (0.4, 40)])
@pytest.mark.parametrize("settings", CONVEX)
def test_the_kl_corollaries_hold(settings, lr, steps):
    target = Target(*settings)
    assert target.kl(mixture(target, lr, steps, 0)) <= target.guarantees.kl_bound(lr, steps)
    if target.alpha:
        geometric = mixture(target, lr, steps, target.alpha)
        assert target.kl(geometric) <= target.guarantees.strong_kl_bound(lr, steps)


@pytest.mark.parametrize("lr", [0.05, 0.4])
@pytest.mark.parametrize("settings", STRONG)
def test_w2_stays_under_its_bound_and_contracts(settings, lr):
    target = Target(*settings)
    runs = [target.start(lr, at) for at in (START, -1.0)]
    draws = [sampler.draws(loss) for _, sampler, loss in runs]
    for steps in range(1, 21):
        state = torch.get_rng_state()
        near = next(draws[0])["x"]
        torch.set_rng_state(state)  # with the same noise, the two runs are a coupling
        far = next(draws[1])["x"]
        assert target.w2(near) <= target.guarantees.w2_bound(lr, steps)
        assert (near - far).square().mean() <= (1 - lr * target.alpha) ** steps * 25 + 1e-10


@pytest.mark.parametrize("settings", STRONG)
def test_the_bias_falls_with_the_step(settings):
    target, found = Target(*settings), []
    for lr in (0.4, 0.2, 0.1):
        x, sampler, loss = target.start(lr, 0.0)
        *_, seen = islice(theory.iterates_before_prox(sampler, loss), round(6 / lr))
        found.append((target.kl(seen["x"]), target.w2(x)))
    assert (np.array(found[1:]) < 0.7 * np.array(found[:-1])).all()


def test_a_planned_run_reaches_its_epsilon():
    target = Target(2.0, 1.5)
    lr, steps = target.guarantees.w2_plan(0.1)
    _, sampler, loss = target.start(lr)
    assert target.w2(next(sampler.draws(loss, thin=steps))["x"]) <= 0.1


def test_the_formulas_by_hand():
    known = theory.Guarantees(d=3, L=2, C=6, initial_w2=8, alpha=0.5, sigma_f=1)
    assert known.bias_constant == 2 + 12 + 6
    assert known.kl_bound(0.1, 10) == pytest.approx(8 / 2 + 1)
    assert known.w2_bound(0.1, 10) == pytest.approx(8 * 0.95**10 + 4)
    assert known.strong_kl_bound(0.1, 10) == pytest.approx(2 * 0.95**10 / (1 - 0.95**10) + 1)
    assert known.kl_plan(0.5) == (0.025, 640)
    assert known.kl_plan(16) == (0.5, 1)
    assert known.w2_plan(0.5) == (0.00625, math.ceil(320 * math.log(32)))
    assert known.strong_kl_plan(0.5) == (0.025, math.ceil(80 * math.log(16)) + 1)


SIZES = st.floats(1e-4, 1e4)


@given(st.integers(1, 10**6), SIZES, SIZES, SIZES, st.floats(1e-3, 1), SIZES, SIZES)
def test_every_plan_meets_its_bound(d, L, C, initial_w2, share, sigma_f, epsilon):
    known = theory.Guarantees(
        d=d, L=L, C=C, initial_w2=initial_w2, alpha=share * L, sigma_f=sigma_f
    )
    for kind in ("kl", "w2", "strong_kl"):
        plan = getattr(known, f"{kind}_plan")(epsilon)
        assert getattr(known, f"{kind}_bound")(*plan) <= epsilon * (1 + 1e-9)


def test_what_the_theorem_does_not_cover_is_refused():
    convex = theory.Guarantees(d=1, L=2, C=0, initial_w2=1)
    strong = theory.Guarantees(d=1, L=2, C=0, initial_w2=1, alpha=1)
    for bound in (strong.kl_bound, strong.w2_bound, strong.strong_kl_bound):
        with pytest.raises(ValueError, match="lr <= 1/L = 0.5"):
            bound(0.51, 10)
    for kind in ("w2", "strong_kl"):
        with pytest.raises(ValueError, match="alpha > 0"):
            getattr(convex, f"{kind}_bound")(0.1, 10)
        with pytest.raises(ValueError, match="alpha > 0"):
            getattr(convex, f"{kind}_plan")(0.1)
    with pytest.raises(ValueError, match="epsilon"):
        convex.kl_plan(0)
    with pytest.raises(ValueError, match="alpha cannot exceed L"):
        theory.Guarantees(d=1, L=1, C=0, initial_w2=1, alpha=2)
    with pytest.raises(ValueError, match="initial_w2"):
        theory.Guarantees(d=1, L=1, C=0, initial_w2=math.nan)
