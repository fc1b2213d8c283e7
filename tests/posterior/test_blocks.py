"""A block of draws has the effect of its draws one by one."""

import pytest
import torch

from torch_spla.posterior.draws import DrawStore
from torch_spla.posterior.sums import TensorSums


@pytest.mark.parametrize("shape", [(), (3, 2)])
@pytest.mark.parametrize("size", [1, 3, 7, 40])
def test_blocks_equal_single_draws(shape, size):
    x = torch.randn(40, 4, *shape, generator=torch.Generator().manual_seed(0))
    single, blocked = (DrawStore({"x": x[0]}, 2**20, limit=5) for _ in range(2))
    single_sums, blocked_sums = TensorSums(x[0]), TensorSums(x[0])
    for block in x.split(size):
        for draw in block:
            single.add({"x": draw})
            single_sums.add_draw(draw)
        blocked.add_block({"x": block}, len(block))
        blocked_sums.add_draws(block)
        assert (single.seen, single.thinning) == (blocked.seen, blocked.thinning)
        assert torch.equal(single.stored()["x"], blocked.stored()["x"])
    assert single_sums.draws == blocked_sums.draws
    torch.testing.assert_close(single_sums.first, blocked_sums.first)
    torch.testing.assert_close(single_sums.second, blocked_sums.second)
