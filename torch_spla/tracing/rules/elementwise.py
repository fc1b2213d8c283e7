"""Elementwise operations whose formula depends on an option."""

import math

import numpy as np

from ..formulas import CROSS_ENTROPY, POWERS
from ..program import Addresses, Program, compact
from .registry import Operand, Unsupported, apply, rule


@rule("log_sigmoid_backward")
def _log_sigmoid_backward(p: Program, grad: Addresses, x: Addresses, _: object) -> Addresses:
    return p.map("{0}*v_sigmoid(-{1})", grad, x)


@rule("binary_cross_entropy_with_logits")
def _cross_entropy(p: Program, x: Addresses, y: Addresses, *options: object) -> Addresses:
    weight, pos_weight, reduction = options
    if weight is not None or pos_weight is not None or reduction != 0:
        raise Unsupported
    return p.map(CROSS_ENTROPY, x, y)


@rule("pow")
def _power(p: Program, x: Operand, exponent: Operand) -> Addresses:
    formula = None if isinstance(exponent, np.ndarray) else POWERS.get(exponent)
    return apply(p, formula, x) if formula else apply(p, "v_pow({0},{1})", x, exponent)


@rule("div")
def _divide(p: Program, x: Operand, y: Operand, rounding: str | None = None) -> Addresses:
    if rounding == "floor":
        return apply(p, "v_floor_divide({0},{1})", x, y)
    if rounding is not None:
        return apply(p, f"v_{rounding}({{0}}/{{1}})", x, y)
    # A divisor that many elements share is inverted once, since multiplying is cheaper.
    if isinstance(y, np.ndarray) and np.size(x) > 1 and compact(y).size * 4 <= np.size(x):
        return apply(p, "{0}*{1}", x, p.map("1/{0}", y))
    if isinstance(y, int | float) and y:
        return apply(p, "{0}*{1}", x, 1 / y)
    return apply(p, "{0}/{1}", x, y)


@rule("clamp")
def _clamp(p: Program, x: Addresses, low: Operand | None, high: Operand | None) -> Addresses:
    x = x if low is None else apply(p, "v_max({0},{1})", x, low)
    return x if high is None else apply(p, "v_min({0},{1})", x, high)


@rule("gelu")
def _gelu(p: Program, x: Addresses, approximate: str) -> Addresses:
    if approximate == "tanh":
        return p.map("{0}*v_sigmoid(gelu_logit({0}))", x)
    return p.map("{0}*v_ndtr({0})", x)


@rule("gelu_backward")
def _gelu_backward(p: Program, grad: Addresses, x: Addresses, approximate: str) -> Addresses:
    if approximate == "tanh":
        return p.map("{0}*gelu_tanh_slope({1})", grad, x)
    return apply(p, "{0}*(v_ndtr({1})+{1}*v_exp(-{1}*{1}/2)*{2})", grad, x, math.tau**-0.5)


@rule("elu_backward")
def _elu_backward(
    p: Program,
    grad: Addresses,
    alpha: float,
    scale: float,
    rate: float,
    is_result: bool,
    x: Addresses,
) -> Addresses:
    slope = "({1}+{2})" if is_result else "{2}*v_exp({1}*{4})"
    return apply(p, f"{{0}}*({{1}}<=0?{{4}}*{slope}:{{3}})", grad, x, alpha * scale, scale, rate)


@rule("_prelu_kernel_backward")
def _prelu_backward(p: Program, grad: Addresses, x: Addresses, slope: Addresses) -> list[Addresses]:
    return [p.map("({1}>0?{0}:{0}*{2})", grad, x, slope), p.map("({1}>0?all(0):{0}*{1})", grad, x)]


@rule("logit")
def _logit(p: Program, x: Addresses, eps: float | None) -> Addresses:
    if eps is not None and eps >= 0:
        x = _clamp(p, x, eps, 1 - eps)
    return p.map("v_log({0}/(1-{0}))", x)


@rule("logit_backward")
def _logit_backward(p: Program, grad: Addresses, x: Addresses, eps: float | None) -> Addresses:
    low, outside = (0.0, math.nan) if eps is None or eps < 0 else (eps, 0.0)
    return apply(p, "(({1}<{2})|({1}>1-{2})?{3}:{0}/({1}*(1-{1})))", grad, x, low, outside)


@rule("polygamma")
def _polygamma(p: Program, order: int | Addresses, x: Addresses | int) -> Addresses:
    if isinstance(order, np.ndarray):  # `polygamma_` has its arguments the other way round
        order, x = x, order
    if order < 2:
        return apply(p, "v_trigamma({0})" if order else "v_digamma({0})", x)
    factor = (-1.0) ** (order + 1) * math.factorial(order)
    return apply(p, "{0}*v_zeta({1},{2})", factor, order + 1, x)
