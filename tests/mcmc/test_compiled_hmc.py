import pytest
import torch

from torch_spla import L1, Box, ElasticNet, Gaussian, sample
from torch_spla.mcmc import hmc
from torch_spla.mcmc.compiled_hmc import CompiledHMC
from torch_spla.mcmc.hamiltonian import Hamiltonian
from torch_spla.mcmc.hmc_chains import HMCChains
from torch_spla.mcmc.mass_matrix import MassMatrix
from torch_spla.mcmc.target import Target


def loss(sites):
    """NaN where the last element is below -1.5."""
    x = sites["x"]
    return x.cosh().log().sum() + (x.sum() - sites["y"]).square() / 20 - (x[-1] + 1.5).log()


@pytest.mark.parametrize(("rank", "chains"), [(0, 1), (2, 7), (11, 18)])
@pytest.mark.parametrize("terms", [[], [L1(0.7, center=0.2), Gaussian(2.0), ElasticNet(0.3, 0.4)]])
def test_compiled_transitions_are_those_of_torch(rank, chains, terms):
    x = {"x": 0.3 * torch.randn(chains, 10).double(), "y": torch.randn(chains).double()}
    target = Target(loss, {"x": list(terms), "y": []})
    target.choose_path({name: value[:1] for name, value in x.items()}, 32, 50_000, False)
    flat = HMCChains(target, x, 0)
    basis = torch.linalg.qr(torch.randn(11, 11).double())[0][:, :rank]
    scale = 0.5 + torch.rand(11).double()
    mass_matrix = MassMatrix.of(scale, basis, 0.5 + torch.rand(rank))
    hamiltonian = Hamiltonian(flat.potential, mass_matrix, flat.x, 0.3)
    start, lengths = hamiltonian.state_at(flat.x), [3, 1, 4, 2, 5, 3, 2, 4]
    noise = hmc.draw_noise(start.x, torch.full_like(start.energy, 0.8), len(lengths))
    expected = hmc.transitions(hamiltonian, start, noise, lengths)
    actual = CompiledHMC.for_hamiltonian(hamiltonian).transitions(start, noise, lengths)
    assert 0 < expected[1].is_accepted.float().mean() < 1
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("falls", [False, True])
def test_compiled_bounces_are_those_of_torch(falls):
    x = {"x": 0.3 * torch.rand(7, 10).double(), "y": torch.randn(7).double()}
    target = Target(loss, {"x": [Box(-0.2, 1.0), L1(2.0)], "y": []})
    target.choose_path({name: value[:1] for name, value in x.items()}, 32, 50_000, False)
    flat = HMCChains(target, x, 0)
    basis = torch.linalg.qr(torch.randn(11, 11).double())[0]
    mass_matrix = MassMatrix.of(torch.full((11,), 0.4).double(), basis, 0.5 + torch.rand(11))
    hamiltonian = Hamiltonian(
        flat.potential,
        mass_matrix,
        flat.x,
        0.3,
        mean_force=torch.ones(11, 1).double() if falls else None,
    )
    assert (hamiltonian.reflector.gravity is not None) == falls
    start, lengths = hamiltonian.state_at(flat.x), [3, 1, 4, 2]
    noise = hmc.draw_noise(start.x, torch.full_like(start.energy, 0.8), len(lengths))
    expected = hmc.transitions(hamiltonian, start, noise, lengths)
    actual = CompiledHMC.for_hamiltonian(hamiltonian).transitions(start, noise, lengths)
    assert 0 < expected[1].is_accepted.float().mean() < 1
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-6)


def test_the_draws_do_not_depend_on_the_number_of_threads():
    X = torch.randn(2000, 3)

    def draws(threads):
        torch.set_num_threads(threads)
        regression = lambda sites: (X @ sites["w"] - X[:, 0]).cosh().log().sum()  # noqa: E731
        posterior = sample(regression, {"w": torch.zeros(3)}, num_samples=100)
        assert posterior.info["gradient"].startswith("compiled")
        return posterior.get_samples()["w"]

    assert torch.equal(draws(1), draws(3))
