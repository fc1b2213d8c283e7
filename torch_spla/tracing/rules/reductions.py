"""Sums, norms, softmax and cumulative operations."""

import math
from collections.abc import Callable

import numpy as np

from ..program import Addresses, Program, Reduction
from .registry import RULES, ZERO, Dims, along, apply, axes, rule

_REUSED_WEIGHTS = 32  # elements from which `logsumexp` keeps its exponentials


def _reduced(
    p: Program, how: Reduction, formula: str, x: Addresses, dim: Dims, keepdim: bool
) -> Addresses:
    dims = axes(x, dim)
    out = p.reduce(how, formula, dims, x)
    return out if keepdim else out.squeeze(dims)


@rule("sum")
def _sum(
    p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False, _: object = None
) -> Addresses:
    if x.size == 1:
        return x.reshape(())
    return _reduced(p, "sum", "{0}", x, dim if isinstance(dim, list) else None, keepdim)


@rule("mean")
def _mean(
    p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False, _: object = None
) -> Addresses:
    count = math.prod(x.shape[d] for d in axes(x, dim if isinstance(dim, list) else None))
    return apply(p, "{0}/{1}", _sum(p, x, dim, keepdim), count)


def _extreme(how: Reduction, formula: str) -> Callable[..., Addresses]:
    def lowered(p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False) -> Addresses:
        return _reduced(p, how, formula, x, dim, keepdim)

    return lowered


RULES |= {"amax": _extreme("max", "{0}"), "amin": _extreme("min", "{0}")}
RULES |= {"any": _extreme("max", "truth({0}!=0)"), "all": _extreme("min", "truth({0}!=0)")}


@rule("logsumexp")
def _logsumexp(p: Program, x: Addresses, dim: Dims, keepdim: bool) -> Addresses:
    dims = axes(x, dim)
    top = p.map("(v_abs({0})==INF?all(0):{0})", p.reduce("max", "{0}", dims, x))
    weights = np.broadcast_to(p.map("v_exp({0}-{1})", x, top), x.shape)
    total = p.reduce("sum", "{0}", dims, weights)
    out = p.map("v_log({0})+{1}", total, top)
    if x.size >= _REUSED_WEIGHTS:  # autograd will ask for exp(x - out), which is at hand
        shares = p.map("{0}*{1}", weights, p.map("1/{0}", total))
        p.equate(shares, "v_exp({0})", p.map("{0}-{1}", x, out))
    return out if keepdim else out.squeeze(dims)


@rule("_log_softmax")
def _log_softmax(p: Program, x: Addresses, dim: int, _: bool) -> Addresses:
    dims = axes(x, dim)
    shifted = p.map("{0}-{1}", x, p.reduce("max", "{0}", dims, x))
    total = p.reduce("sum", "v_exp({0})", dims, np.broadcast_to(shifted, x.shape))
    return p.map("{0}-{1}", shifted, p.map("v_log({0})", total))


@rule("_softmax")
def _softmax(p: Program, x: Addresses, dim: int, _: bool) -> Addresses:
    dims = axes(x, dim)
    weights = p.map("v_exp({0}-{1})", x, p.reduce("max", "{0}", dims, x))
    total = p.reduce("sum", "{0}", dims, np.broadcast_to(weights, x.shape))
    return p.map("{0}*{1}", weights, p.map("1/{0}", total))


@rule("_log_softmax_backward_data")
def _log_softmax_backward(
    p: Program, grad: Addresses, y: Addresses, dim: int, _: object
) -> Addresses:
    return p.map("{0}-v_exp({1})*{2}", grad, y, p.reduce("sum", "{0}", axes(y, dim), grad))


@rule("_softmax_backward_data")
def _softmax_backward(p: Program, grad: Addresses, y: Addresses, dim: int, _: object) -> Addresses:
    return p.map("{1}*({0}-{2})", grad, y, p.reduce("sum", "{0}*{1}", axes(y, dim), grad, y))


@rule("nansum")
def _nansum(p: Program, x: Addresses, dim: Dims, keepdim: bool, _: object) -> Addresses:
    return _reduced(p, "sum", "({0}=={0}?{0}:all(0))", x, dim, keepdim)


@rule("prod")
def _product(
    p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False, _: object = None
) -> Addresses:
    if not x.size:
        return p.map("all(1)", ZERO)
    return _reduced(p, "prod", "{0}", x, dim if isinstance(dim, int) else None, keepdim)


@rule("linalg_vector_norm")
def _norm(
    p: Program, x: Addresses, order: float, dim: Dims, keepdim: bool, _: object = None
) -> Addresses:
    if math.isinf(order):
        return _reduced(p, "max" if order > 0 else "min", "v_abs({0})", x, dim, keepdim)
    if order in (0, 1):
        return _reduced(p, "sum", "v_abs({0})" if order else "truth({0}!=0)", x, dim, keepdim)
    if order == 2:
        return p.map("v_sqrt({0})", _reduced(p, "sum", "{0}*{0}", x, dim, keepdim))
    total = _reduced(p, "sum", f"v_pow(v_abs({{0}}),all({order}))", x, dim, keepdim)
    return apply(p, "v_pow({0},{1})", total, 1 / order)


def _differences(p: Program, a: Addresses, b: Addresses) -> Addresses:
    """Each row of `a` minus each row of `b`."""
    a, b = np.broadcast_arrays(a[..., None, :], b[..., None, :, :])
    return np.broadcast_to(p.map("{0}-{1}", a, b), a.shape)


@rule("_cdist_forward", "_euclidean_dist")
def _distances(
    p: Program, a: Addresses, b: Addresses, order: float = 2, _: object = None
) -> Addresses:
    return _norm(p, _differences(p, a, b), order, -1, False)


@rule("_cdist_backward")
def _distances_backward(
    p: Program, grad: Addresses, a: Addresses, b: Addresses, order: float, distance: Addresses
) -> Addresses:
    if not grad.size:
        return ZERO
    slopes = {0: "all(0)", 2: "{0}/{1}", math.inf: "v_sign({0})*truth(v_abs({0})=={1})"}
    formula = (slopes | {1.0: "v_sign({0})"}).get(
        order, f"v_sign({{0}})*v_pow(v_abs({{0}})/{{1}},all({order - 1}))"
    )
    operands = _differences(p, a, b), distance[..., None], grad[..., None]
    formula = f"({{0}}==0?all(0):{{2}}*{formula})"
    return p.reduce("sum", formula, (grad.ndim - 1,), *operands)[..., 0, :]


def _spread(formula: str, with_mean: bool) -> Callable[..., Addresses | list[Addresses]]:
    def lowered(
        p: Program, x: Addresses, dim: Dims, correction: float | None, keepdim: bool
    ) -> Addresses | list[Addresses]:
        dims = axes(x, dim)
        mean = _mean(p, x, list(dims), True)
        freedom = math.prod(x.shape[d] for d in dims) - (1 if correction is None else correction)
        squares = p.reduce("sum", "({0}-{1})*({0}-{1})", dims, x, mean) if x.size else ZERO
        parts = [apply(p, formula, squares, max(freedom, 0)), mean]
        parts = [v if keepdim or not v.ndim else v.squeeze(dims) for v in parts]
        return parts if with_mean else parts[0]

    return lowered


for _name, _formula in {"var": "{0}/{1}", "std": "v_sqrt({0}/{1})"}.items():
    RULES |= {_name: _spread(_formula, False), f"{_name}_mean": _spread(_formula, True)}


def _cumulative(combine: str) -> Callable[..., Addresses]:
    return lambda p, x, dim, _=None: along(p, f"cumulative<{combine}>", x, dim)


RULES |= {"cumsum": _cumulative("v_sum"), "cumprod": _cumulative("v_prod")}
RULES |= {"logcumsumexp": _cumulative("v_logaddexp")}
