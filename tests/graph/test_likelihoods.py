"""Each likelihood's density, gradient, curvature and link agree with each other."""

import numpy as np
import pytest
import torch

from torch_spla.likelihoods import LIKELIHOODS, likelihood_named


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_gradient_and_curvature_are_derivatives_of_the_density(name):
    likelihood = likelihood_named(name)
    distance = torch.linspace(-3, 3, 7, dtype=torch.float64, requires_grad=True)
    size, counts = torch.full((7,), 9.0).double(), torch.arange(7).double()
    density = likelihood.negative_log_density(distance, size, counts)
    (first,) = torch.autograd.grad(density.sum(), distance, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), distance)
    distance = distance.detach()
    torch.testing.assert_close(likelihood.gradient(distance, size, counts), first.detach())
    curvature = likelihood.curvature(distance.numpy(), size.numpy(), counts.numpy())
    np.testing.assert_allclose(curvature, second.numpy())


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_link_and_its_inverse_cancel(name):
    likelihood, means = likelihood_named(name), np.array([0.01, 0.5, 0.9])
    np.testing.assert_allclose(likelihood.inverse_link(likelihood.link(means)), means)


@pytest.mark.parametrize("name", ["unheard_of", None, 1])
def test_an_unknown_name_is_an_error(name):
    with pytest.raises(ValueError, match="likelihood must be one of"):
        likelihood_named(name)
