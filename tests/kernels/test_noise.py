import numba
import numpy as np
import pytest
import scipy.stats
import torch

from torch_spla import SPLASampler
from torch_spla.kernels.cpu.loops import access, philox, simd
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.updates import normal_like

N = 1_000_000


def noise(seed=1, step=0, stream=0, size=N, dtype=torch.float32):
    return normal_like(torch.empty(size, dtype=dtype), Key(seed, step, stream)).double().numpy()


def assert_independent(a, b):
    for f in (lambda z: z, np.square, np.sign):
        assert abs(np.corrcoef(f(a), f(b))[0, 1]) < 4.5 / np.sqrt(len(a))


def test_philox_gives_the_published_answer():
    @numba.njit
    def first_words(out):
        zero = simd.lane_numbers(16) * 0
        words = philox.philox((zero, zero, zero, zero), 0)
        for i in range(4):
            access.store(out, 16 * i, words[i])

    out = np.zeros(64, np.uint32)
    first_words(out)
    # Random123's known-answer test for philox4x32-7 at counter 0 and key 0.
    assert out[::16].tolist() == [0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_moments_and_law(backend, dtype):
    z = noise(dtype=dtype)
    for power, expected, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(z**power) - expected) < 4 * np.sqrt(variance / N)
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-3


def test_tails():
    z = np.concatenate([noise(step=step) for step in range(20)])
    for cut in (2, 3, 4, 4.5):
        expected = len(z) * scipy.stats.norm.sf(cut)
        for count in ((z > cut).sum(), (z < -cut).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"seed": 1 + 2**32}, {"step": 1}, {"step": 2**32}, {"stream": 1}]
)
def test_keys_are_independent(backend, other):
    assert_independent(noise(), noise(**other))


@pytest.mark.parametrize("lag", [1, 2, 8, 15, 16, 32, 48, 64, 4096])
def test_coordinates_and_chains_are_independent(lag):
    z = noise()
    assert_independent(z[:-lag], z[lag:])


def test_one_coordinate_is_normal_and_white_over_steps():
    z = np.array([noise(step=step, size=1)[0] for step in range(10_000)])
    assert scipy.stats.kstest(z, "norm").pvalue > 1e-3
    assert_independent(z[:-1], z[1:])


def test_parameters_get_their_own_noise(backend):
    a, b = (torch.zeros(100_000, requires_grad=True) for _ in range(2))
    SPLASampler([a, b], lr=0.5, seed=0).step()
    assert a.std().item() == pytest.approx(1, abs=0.01)
    assert_independent(a.detach().numpy(), b.detach().numpy())
