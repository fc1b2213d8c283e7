"""The search for a mode, and the curvature that it finds there."""

import pytest
import torch

from torch_spla.adaptation.newton import NewtonSearch
from torch_spla.mcmc.mass_matrix import MAX_DENSE
from torch_spla.mcmc.target import Target
from torch_spla.mcmc.unadjusted import UnadjustedChains


def search(loss, starts):
    """`starts` is `[chains, elements]`."""
    target = Target(lambda sites: loss(sites["w"]), {"w": []})
    chains = UnadjustedChains(target, {"w": starts}, 0)
    return NewtonSearch(chains.potential, chains.x, 1000, lambda _: None, False).run()


@pytest.mark.parametrize(
    ("rows", "size", "largest_ratio"),
    [(50, 8, 1.01), (5, MAX_DENSE + 44, 3.0), (60, MAX_DENSE + 44, 3.0)],
)
def test_the_curvature_whitens_a_known_hessian(rows, size, largest_ratio):
    torch.manual_seed(0)
    X, units = torch.randn(rows, size), torch.logspace(-2, 2, size)

    def loss(w):
        return (X @ (w * units) - 3).square().sum() / 2 + (w * units).square().sum() / 20

    start = search(loss, torch.zeros(16, size))
    hessian = (X.T @ X + torch.eye(size) / 10).double() * units * units[:, None]
    root = start.curvature.mass_matrix.root.dense()
    sds = torch.linalg.eigvalsh(root.T @ hessian @ root).rsqrt()
    assert start.has_arrived
    assert 1 / largest_ratio < sds.min() <= sds.max() < largest_ratio


def test_a_centred_hierarchy_does_not_sink_into_its_funnel():
    torch.manual_seed(0)

    def loss(w):  # the mode is at a log scale of -72, and the mass within a few of 0
        log_scale, effects = w[0], w[1:]
        return log_scale**2 / 18 + 8 * log_scale + (effects / log_scale.exp()).square().sum() / 2

    assert search(loss, 4 * torch.rand(32, 9) - 2).x[0].median() > -4


def test_chains_that_an_unknown_sigma_leaves_behind_are_stragglers():
    torch.manual_seed(0)
    rows = 50_000

    def loss(w):
        return rows * (w[0] + (1 + (w[1:] - 3).square().sum()) / (2 * w[0]).exp() / 2)

    starts = 3 + 0.003 * torch.randn(32, 4)
    starts[:, 0] -= 3
    starts[:2] = torch.tensor([[7.0, 600, 600, 600], [5, 90, 90, 90]])
    start = search(loss, starts)
    distances = (start.x.T - torch.tensor([0.0, 3, 3, 3])).abs().amax(1)
    assert start.is_straggler.tolist() == (distances > 0.1).tolist()
    assert start.is_straggler.any()
