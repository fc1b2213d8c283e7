"""A fall of the potential is refused only if it is rounding error."""

import math

import pytest
import torch

from torch_spla.mcmc.false_minima import is_false_minimum


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_a_fall_that_depends_on_the_last_bits_is_false(dtype):
    x = torch.full((1, 4), 3.0, dtype=dtype)

    def energy_at(near):
        noisy, deep, at_wall, shallow = near[0]
        return torch.stack(
            [
                torch.where(noisy == 3, -1e30, 50.0),
                1e3 * deep - 1e6,
                torch.where(at_wall > 3, math.inf, -1e6),
                torch.where(shallow == 3, 40.0, 50.0),
            ]
        )

    found = is_false_minimum(energy_at, x, energy_at(x), torch.full_like(x[0], 50))
    assert found.tolist() == [True, False, False, False]
