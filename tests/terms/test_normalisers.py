import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_spla as spla
from torch_spla.pyro import factor, sample

PATH = torch.stack([torch.arange(9), torch.arange(1, 10)])
TERMS = {
    "L1": lambda s: spla.L1(s, weight=torch.tensor([1.0, 2.0]), center=0.3),
    "Gaussian": lambda s: spla.Gaussian(s),
    "l1 of ElasticNet": lambda s: spla.ElasticNet(s, torch.tensor([0.0, 2.0])),
    "l2 of ElasticNet": lambda s: spla.ElasticNet(0.5, s),
    "one group": lambda s: spla.GroupLasso(s, groups=[0, 0]),
    "two groups": lambda s: spla.GroupLasso(torch.tensor([s, 2 / s**2])),
    "Ball": lambda s: spla.Ball(s),
    "Box": lambda s: spla.Box(-s, 1.0),
    "Subgradient": lambda s: spla.Subgradient(spla.L1(s)),
    "NuclearNorm": lambda s: spla.NuclearNorm(s),
    "GridTV": lambda s: spla.GridTV(s),
    "EdgeTV": lambda s: spla.EdgeTV([[0], [1]], s),
    "order 1": lambda s: spla.EdgeTV([[0], [1]], s, order=1),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_normaliser_moves_as_the_integral_does(name):
    line = torch.linspace(-16, 16, 1200, dtype=torch.float64)
    if name in ("Ball", "Box", "NuclearNorm"):
        line = line[::4] if name == "NuclearNorm" else line / 8
    is_flat_along_ones = name in ("GridTV", "EdgeTV", "order 1")
    points = torch.cartesian_prod(line, line[:1] * 0 if is_flat_along_ones else line)
    points = points[:, None] if name == "NuclearNorm" else points
    totals = []
    for strength in (0.8, 1.7):
        term = TERMS[name](strength)
        totals.append(
            (-torch.func.vmap(term)(points)).logsumexp(0) - term.log_normaliser(points[0])
        )
    assert totals[0].item() == pytest.approx(totals[1].item(), abs=0.005)


def model(normalized, term=lambda lam: spla.EdgeTV(PATH, lam)):
    """With no data, lam keeps its prior."""
    lam = pyro.sample("lam", dist.Gamma(40.0, 20.0))
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (10,)))
    pyro.factor("level", -x[0].square() / 2)
    factor("tv", term(lam), x, normalized)


@pytest.mark.parametrize(("normalized", "shape"), [(True, 40), (False, 31)])
@pytest.mark.slow
def test_a_latent_lam_has_its_law(normalized, shape):
    posterior = sample(model, normalized)
    assert posterior.mean["lam"].item() == pytest.approx(shape / 20, abs=0.03)
    assert posterior.std["lam"].item() == pytest.approx(shape**0.5 / 20, rel=0.07)


def test_only_a_normaliser_that_moves_is_warned_of():
    from torch_spla.pyro.sites import ModelSites

    with pytest.warns(spla.SamplingWarning, match="'tv' holds a latent.*normalized=True"):
        ModelSites(lambda: model(None))
    assert ModelSites(lambda: model(None, lambda lam: spla.L1(center=lam))).kinked == {"x"}


@pytest.mark.parametrize(
    "term",
    [
        lambda lam: spla.EdgeTV(PATH, 1.0, lam * torch.ones(9)),
        lambda lam: spla.AbsoluteLoss(torch.eye(10), torch.zeros(10)),
    ],
)
def test_a_term_without_a_closed_form_is_refused(term):
    with pytest.raises(TypeError, match="normalized=True needs the normaliser.*closed form"):
        sample(model, True, term)
