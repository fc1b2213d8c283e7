"""Pyro's primitives and handlers: each gives the right potential, or is refused by name."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam, TransformReparam

from tests.reference.laws import assert_close_to
from torch_spla.pyro import sample
from torch_spla.pyro.model_target import ModelTarget, running_models

Y = torch.tensor([1.0, 3.0, 2.0])
HOLES = torch.tensor([1.0, torch.nan, 3.0, 2.0])
ONE = torch.tensor(1.0)
SEQUENTIAL = {"enumerate": "sequential"}


def normal(value, loc=0.0, scale=1.0):
    return dist.Normal(loc, scale).log_prob(value)


def level():
    return pyro.sample("level", dist.Normal(0.0, 1.0))


def rows(loc, y=Y, **keywords):
    with pyro.plate("rows", len(y)):
        return pyro.sample("y", dist.Normal(loc, 1.0), obs=y, **keywords)


def plain(x):
    return normal(x) + normal(Y, x).sum()


def assert_density(model, log_density, **shapes):
    """Up to a constant, and with its gradient, at three points."""
    with running_models():
        target = ModelTarget(model, (), {})
        assert {n: tuple(x.shape) for n, x in target.sites.start.items()} == (
            shapes or {"level": ()}
        )
        target.check_start(target.starts(1))
        x = target.starts(3)
        values, grads = target.evaluate(x)
    leaves = [x[name].clone().requires_grad_() for name in shapes or x]
    expected = -torch.stack([log_density(*point) for point in zip(*leaves, strict=True)])
    torch.testing.assert_close(values.diff(), expected.diff(), atol=1e-3, rtol=1e-4)
    slopes = torch.autograd.grad(expected.sum(), leaves)
    torch.testing.assert_close([grads[name] for name in shapes or x], slopes, atol=1e-3, rtol=1e-4)


def sequential_plate():
    x = level()
    for i in pyro.plate("rows", 3):
        pyro.sample(f"y{i}", dist.Normal(x, 1.0), obs=Y[i])


def masked():
    x = level()
    with poutine.mask(mask=~HOLES.isnan()):
        rows(x, HOLES)


def masked_event():
    pyro.sample("y", dist.Normal(level(), 1.0).mask(~HOLES.isnan()).to_event(1), obs=HOLES)


def lifted():
    rows(pyro.param("level", torch.zeros(())))


def shifted():
    rows(level() + pyro.param("shift", torch.tensor(0.0)))


def blocked_data():
    x = level()
    rows(x)
    with poutine.block():
        pyro.sample("ignored", dist.Normal(x, 0.1), obs=ONE)


def subsample_primitive():
    x = level()
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(x, 1.0), obs=pyro.subsample(Y, event_dim=0))


PLAIN = {
    "sequential plate": sequential_plate,
    "mask": masked,
    "masked distribution": masked_event,
    "condition": poutine.condition(
        lambda: pyro.sample("y", dist.Normal(level(), 1.0).expand([3]).to_event(1)), {"y": Y}
    ),
    "deterministic": lambda: rows(pyro.deterministic("twice", 2 * level()) / 2),
    "Delta": lambda: rows(pyro.sample("copy", dist.Delta(level()))),
    "factor": lambda: pyro.factor("y", normal(Y, level()).sum()),
    "param": shifted,
    "lift": poutine.lift(lifted, {"level": dist.Normal(0.0, 1.0)}),
    "seed": poutine.seed(lambda: rows(level()), rng_seed=1),
    "block": blocked_data,
    "subsample": subsample_primitive,
}


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


@pytest.mark.parametrize("name", PLAIN)
def test_other_ways_to_write_one_model(name):
    assert_density(PLAIN[name], plain)


def test_scale_and_substitute():
    assert_density(poutine.scale(lambda: rows(level()), 2.5), lambda x: 2.5 * plain(x))
    model = poutine.substitute(shifted, {"shift": ONE})
    assert_density(model, lambda x: normal(x) + normal(Y, x + 1).sum())


def test_do_uncondition_replay_and_equalize():
    def model():
        rows(pyro.sample("middle", dist.Normal(level(), 1.0)))

    def chain(x, middle):
        return normal(x) + normal(middle, x)

    assert_density(poutine.do(model, {"middle": ONE}), chain, level=(), middle=())
    assert_density(
        poutine.uncondition(lambda: rows(level())),
        lambda x, y: normal(x) + normal(y, x).sum(),
        level=(),
        y=(3,),
    )
    guide = poutine.trace(lambda: pyro.sample("middle", dist.Delta(ONE))).get_trace()
    assert_density(poutine.replay(model, guide), lambda x: chain(x, ONE))
    if hasattr(poutine, "equalize"):  # from Pyro 1.9.2
        assert_density(poutine.equalize(model, ["level", "middle"]), plain)


def test_reparam():
    def model(prior):
        rows(pyro.sample("level", prior))

    affine = dist.transforms.AffineTransform(1.0, 2.0)
    for prior, reparam, name in [
        (dist.Normal(1.0, 2.0), LocScaleReparam(0.0), "level_decentered"),
        (
            dist.TransformedDistribution(dist.Normal(0.0, 1.0), affine),
            TransformReparam(),
            "level_base",
        ),
    ]:
        assert_density(
            poutine.reparam(lambda prior=prior: model(prior), {"level": reparam}),
            lambda z: normal(z) + normal(Y, 1 + 2 * z).sum(),
            **{name: ()},
        )


def mixture(x, y):
    return torch.logaddexp(
        normal(y, x) + torch.tensor(0.6).log(), normal(y, x + 3) + torch.tensor(0.4).log()
    )


def test_sequential_enumeration_may_branch():
    def model():
        x = level()
        if pyro.sample("far", dist.Bernoulli(0.4), infer=SEQUENTIAL):
            pyro.sample("y_far", dist.Normal(x + 3, 1.0), obs=ONE)
        else:
            pyro.sample("y", dist.Normal(x, 1.0), obs=ONE)

    assert_density(model, lambda x: normal(x) + mixture(x, ONE))


@pytest.mark.parametrize("infer", [{}, SEQUENTIAL, {"enumerate": "parallel"}])
def test_enumeration_in_a_plate_with_nan_under_a_mask(infer):
    def model():
        x = level()
        with pyro.plate("rows", 4), poutine.mask(mask=~HOLES.isnan()):
            far = pyro.sample("far", dist.Bernoulli(0.4), infer=infer)
            pyro.sample("y", dist.Normal(x + 3 * far, 1.0), obs=HOLES)

    assert_density(model, lambda x: normal(x) + mixture(x, Y).sum())


def test_a_continuous_latent_below_an_enumerated_one():
    def model():
        pyro.sample("level", dist.Normal(3 * pyro.sample("far", dist.Bernoulli(0.4)), 1.0))

    assert_density(model, lambda x: mixture(0.0, x))


def test_markov():
    moves = torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def model():
        x, state = level(), 0
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"state{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(x + state, 1.0), obs=Y[t])

    def forward(x):
        belief = torch.tensor([1.0, 0.0])
        for y in Y:
            belief = belief @ moves * normal(y, x + torch.arange(2)).exp()
        return normal(x) + belief.sum().log()

    assert_density(model, forward)


def test_obs_mask_imputes():
    draws = sample(lambda: rows(level(), HOLES, obs_mask=~HOLES.isnan())).get_samples()
    assert_close_to(draws["level"], 1.5, 0.5)
    assert_close_to(draws["y_unobserved"][:, 1], 1.5, 1.25**0.5)


def test_obs_mask_on_a_constrained_site_outside_a_plate():
    seen = ~HOLES.isnan()

    def model():
        pyro.sample("y", dist.LogNormal(level(), 1.0), obs=HOLES, obs_mask=seen)

    def density(x, free):
        return normal(x) + normal(Y.log(), x).sum() + normal(free, x * ~seen).sum()

    assert_density(model, density, level=(), y_unobserved=(4,))


def blocked_latent():
    with poutine.block():
        noise = pyro.sample("noise", dist.Normal(0.0, 1.0))
    rows(level() + noise)


def rare_site():
    if level() > 2.1:  # beyond every starting point
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def site_of_one_branch():
    level()
    if pyro.sample("far", dist.Bernoulli(0.4), infer=SEQUENTIAL):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def no_plate():
    loc = level() + pyro.sample("far", dist.Bernoulli(0.4))
    pyro.sample("y", dist.Normal(loc, 1.0), obs=Y[:2])


def batches(discrete):
    x = level() + (pyro.sample("far", dist.Bernoulli(0.4)) if discrete else 0)
    for i in pyro.plate("rows", 3, subsample_size=2) if not discrete else ():
        pyro.sample(f"y{i}", dist.Normal(x, 1.0), obs=Y[i])
    if discrete:
        with pyro.plate("rows", 3, subsample_size=2) as i:
            pyro.sample("y", dist.Normal(x, 1.0), obs=Y[i])


REFUSED = {
    "'noise' is hidden": blocked_latent,
    "'extra' exists in some runs": rare_site,
    "'extra' exists in some": site_of_one_branch,
    "'y' has a batch dimension": no_plate,
    "sequential plate 'rows'": lambda: batches(False),
    "'far' cannot be summed out": lambda: batches(True),
    "'noise' has no density": lambda: level() + pyro.sample("noise", lambda: torch.rand(())),
    "'x' depends on an enumerated": lambda: pyro.sample(
        "x", dist.Uniform(0.0, 1 + pyro.sample("far", dist.Bernoulli(0.4)))
    ),
    "'y_unobserved'.*poutine.mask": lambda: pyro.sample(
        "y", dist.Poisson(level().exp()), obs=Y, obs_mask=Y > 1
    ),
}


@pytest.mark.filterwarnings("ignore:.*vmap")
@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        sample(REFUSED[message], num_chains=4)


def test_a_keyword_of_both_stays_ours():
    seen = set()

    def model(thin=None, seed=None):
        seen.add((thin, seed))
        level()

    with pytest.warns(UserWarning, match="model_kwargs") as caught:
        sample(model, thin=2, seed=0)
    assert len(caught) == 2 and seen == {(None, None)}
    seen.clear()
    sample(model, seed=1, model_kwargs={"thin": "a", "seed": "b"})
    assert seen == {("a", "b")}
    with pytest.raises(TypeError, match="'y' is given both"):
        sample(model, y=1, model_kwargs={"y": 2})
