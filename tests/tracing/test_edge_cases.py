"""Compiled values at the edges: empty tensors, integers, booleans, poles and huge numbers."""

import math
import shutil

import pytest
import torch
import torch.nn.functional as F

from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.replay import Replay
from torch_spla.tracing.tape import record

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
X = torch.tensor([1.0, -0.5], dtype=torch.float64)
FIRST = torch.tensor([0, 0])
NO_ROWS = FIRST[None][:0]
# Each case is a function of X, and its value.
CASES = {
    "empty result": (lambda x: x[:0], []),
    "empty logsumexp": (lambda x: x[:0].logsumexp(0), [-math.inf]),
    "empty all": (lambda x: (x[:0] > 0).all(), [1]),
    "empty product": (lambda x: x.addmv(x[:, None][:, :0], x[:0]), [1, -0.5]),
    "empty index_add": (lambda x: x.index_add(0, FIRST[:0], x[:0], alpha=2), [1, -0.5]),
    "scalar scatter_add": (lambda x: x[0].scatter_add(0, FIRST[:1], x[1]), [0.5]),
    "boolean masked_fill": (lambda x: (x > 0).masked_fill(x < 0, 2), [1, 1]),
    "boolean index_add": (lambda x: (x > 0).index_add(0, FIRST, x < 9), [1, 0]),
    "integer sum": (lambda x: x.sum(dtype=torch.long), [1]),
    "integer fill": (lambda x: x.long().fill_(2.5), [2, 2]),
    "integer pad": (lambda x: F.pad(x.long(), (1, 0), value=1.5), [1, 1, 0]),
    "integer zero has no sign": (lambda x: x / x.long(), [1, -math.inf]),
    "softmax of huge logits": (lambda x: (x + 1e17).softmax(0), [0.5, 0.5]),
    "log_softmax of huge logits": (lambda x: (x + 1e17).log_softmax(0), [-math.log(2)] * 2),
    "floor division": (lambda x: x.div(0.1, rounding_mode="floor"), [9, -5]),
    "remainder of a huge number": (lambda x: x * 1e17 % 3, [1, 1]),
    "remainder by infinity": (lambda x: x % math.inf, [1, math.inf]),
    "digamma at its poles": (lambda x: (-2 * x.abs()).digamma(), [math.nan] * 2),
    "empty scatter_add into a scalar": (lambda x: x[0].scatter_add(0, NO_ROWS, x[1]), [1]),
    "scatter_add with a scalar index": (lambda x: x[0].scatter_add(0, FIRST[0], x), [2]),
    "a scalar index that varies": (lambda x: x[0].scatter_add(0, x[1].long(), x), [2]),
    "lerp to its end": (lambda x: (x * 1e30).lerp(x, 1), [1, -0.5]),
    "lerp from infinity": (lambda x: (x / 0).lerp(x, 2), [-math.inf, math.inf]),
    "zeta at infinity": (lambda x: torch.special.zeta(2.5, x.abs() / 0), [math.nan] * 2),
    # Here torch is less accurate, so the random programs cannot check all the digits.
    "zeta far out": (lambda x: torch.special.zeta(3.5, x[0] * 1e100) * 1e250, [0.4]),
    "trigamma": (lambda x: x.abs().polygamma(1), [math.pi**2 / 6, math.pi**2 / 2]),
    "gelu's tail": (lambda x: F.gelu(x[0] * -14) / math.erfc(14 / math.sqrt(2)), [-7]),
}


@pytest.fixture(scope="module")
def values():
    """The compiled value of each case, which is the gradient in the weight that multiplies it."""
    weights = {name: X.new_ones(len(value)) for name, (_, value) in CASES.items()}

    def loss(sites):
        x = sites["x"].detach()
        return sum((sites[name] * f(x).reshape(-1)).sum() for name, (f, _) in CASES.items())

    sites = weights | {"x": X}
    compiled = Compiled(record(loss, sites), 1, 10**12, False)
    gradient = compiled(torch.cat([*sites.values()])[:, None])[1][:, 0]
    return dict(zip(sites, gradient.split([len(v) for v in sites.values()]), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_compiled_value(values, name):
    assert values[name].tolist() == pytest.approx(CASES[name][1], rel=1e-12, nan_ok=True)


@pytest.mark.parametrize("mode", ["use_mm_for_euclid_dist", "donot_use_mm_for_euclid_dist"])
def test_distances_to_no_points_have_no_gradient(mode):
    def loss(sites):
        x = sites["x"]
        return torch.cdist(x[None], X.new_ones(2, 0, 2), compute_mode=mode).sum() + x.sum()

    assert Compiled(record(loss, {"x": X}), 1, 10**12, False)(X[:, None])[1].tolist() == [[1], [1]]


def test_a_freed_constant_does_not_lend_its_value_to_the_next():
    def loss(sites):
        x = sites["x"]
        threes = [x.new_full((2,), 3.0) for _ in range(200)]
        while threes:  # each result is empty, so the tape keeps neither it nor its operands
            torch.where(x > 0, threes.pop(), x.new_ones(0, 2))
        return sum(x @ ones for ones in [x.new_ones(2) for _ in range(400)])

    assert Replay(record(loss, {"x": X}))({"x": X[None]})[0].tolist() == [200]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function",
    [
        F.logsigmoid,
        F.mish,
        torch.special.log_ndtr,
        lambda x: (x.detach() / 0).addmv(x.outer(x), x, beta=0),
        lambda x: x.clone().cumsum_(0),
        lambda x: x.outer(x).tril_(),
        lambda x: x * x.detach().clone().gt_(0),
    ],
)
def test_a_replay_is_right_and_prints_nothing(function, capfd):
    x = torch.stack([X, 7 * X, -30 * X, 0 * X]).requires_grad_()
    expected = torch.stack([function(row).sum() for row in x])
    tape = record(lambda sites: function(sites["x"]).sum(), {"x": X})
    loss, gradients = Replay(tape)({"x": x.detach()})
    torch.testing.assert_close(loss, expected, rtol=1e-12, atol=0)
    torch.testing.assert_close(gradients["x"], torch.autograd.grad(expected.sum(), x)[0])
    assert not capfd.readouterr().err
