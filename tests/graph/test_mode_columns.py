import pytest
import torch

from torch_spla import trend_filter_map

EDGE = torch.tensor([[0], [1]])


def test_each_column_has_its_own_mode():
    y = torch.tensor([[0.0, 0.0, 2.0], [4.0, 4.0, torch.nan]])
    mode = trend_filter_map(EDGE, y, 1.0, [1.0, 3.0, 1.0])
    expected = torch.tensor([[1.0, 2.0, 2.0], [3.0, 2.0, 2.0]])
    torch.testing.assert_close(mode, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["sigma", "lam"])
@pytest.mark.parametrize("value", ["auto", torch.distributions.Exponential(1.0)])
def test_unknown_scales_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be a number"):
        trend_filter_map(EDGE, torch.tensor([0.0, 4.0]), **{"sigma": 1.0, "lam": 1.0, name: value})
