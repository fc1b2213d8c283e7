import torch

from torch_spla.adaptation.outliers import brought_back
from torch_spla.mcmc.hamiltonian import Hamiltonian
from torch_spla.mcmc.hmc_chains import HMCChains
from torch_spla.mcmc.mass_matrix import MassMatrix
from torch_spla.mcmc.target import Target


def after_bringing_back(loss, outlier):
    x = 0.1 * torch.randn(16, 1)
    x[3] = outlier
    chains = HMCChains(Target(loss, {"x": []}), {"x": x}, 0)
    hamiltonian = Hamiltonian(chains.potential, MassMatrix.of(torch.tensor([0.1])), chains.x, 0.5)
    moved = brought_back(hamiltonian.state_at(chains.x), hamiltonian)
    return x[:, 0], x[:, 0] if moved is None else moved[0]


def test_a_chain_on_a_gentle_slope_returns_and_the_others_stay():
    before, after = after_bringing_back(lambda s: (s["x"].exp() - s["x"]).sum(), -30.0)
    assert after[3].abs() < 0.5
    assert (after != before).sum() == 1


def test_a_chain_in_another_mode_stays_there():
    def loss(sites):
        return -torch.logaddexp(-50 * sites["x"] ** 2, -50 * (sites["x"] - 5) ** 2 - 4).sum()

    assert after_bringing_back(loss, 5.0)[1][3] == 5.0
