"""`MassMatrix` against the dense matrix that it stands for."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_spla.mcmc.mass_matrix import MAX_DENSE, MassMatrix


def random_factor(size, rank, generator):
    """A mass matrix, and its root written out."""
    scale, stretch = (torch.randn(n, generator=generator).double().exp() for n in (size, rank))
    basis = torch.linalg.qr(torch.randn(size, rank, generator=generator).double())[0]
    root = scale[:, None] * (torch.eye(size) + basis * (stretch - 1) @ basis.T)
    return MassMatrix.of(scale, basis, stretch), root


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    size=st.sampled_from([1, 2, 7, MAX_DENSE + 1]),
    ranks=st.lists(st.integers(0, 7), min_size=1, max_size=3),
    seed=st.integers(0, 1000),
)
def test_products_and_variances_are_those_of_the_dense_matrix(size, ranks, seed):
    generator = torch.Generator().manual_seed(seed)
    (matrix, root), *rest = (random_factor(size, min(rank, size), generator) for rank in ranks)
    for inner, inner_root in rest:
        matrix, root = matrix.refined(inner), root @ inner_root
    z = torch.randn(size, 3, generator=generator).double()
    assert_close(matrix.colour(z), root @ z)
    assert_close(matrix.whiten_force(z), root.T @ z)
    assert_close(matrix.whiten(matrix.colour(z)), z)
    assert_close(matrix.colour_force(matrix.whiten_force(z)), z)
    assert_close(matrix.marginal_variances(), root.square().sum(1))
    assert_close(matrix.conditional_variances(), 1 / root.inverse().square().sum(0))
