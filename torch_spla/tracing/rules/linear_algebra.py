"""Matrix products, factorisations and solves."""

import math

import numpy as np
import torch

from ..program import Addresses, Program
from .registry import ZERO, along, apply, gather, numbers, rule


@rule("mm", "bmm")
def _matrix_product(p: Program, a: Addresses, b: Addresses) -> Addresses:
    return p.reduce("sum", "{0}*{1}", (a.ndim - 1,), a[..., None], b[..., None, :, :])[..., 0, :]


@rule("mv", "dot", "vdot")
def _vector_product(p: Program, a: Addresses, b: Addresses) -> Addresses:
    return p.reduce("sum", "{0}*{1}", (a.ndim - 1,), a, b)[..., 0]


@rule("addmm", "addmv", "baddbmm")
def _affine(
    p: Program, c: Addresses, a: Addresses, b: Addresses, beta: float, alpha: float
) -> Addresses:
    product = (_vector_product if b.ndim == 1 else _matrix_product)(p, a, b)
    return apply(p, "{0}*{1}+{2}*{3}", c if beta else ZERO, beta, product, alpha)


@rule("linalg_cholesky_ex")
def _cholesky(p: Program, a: Addresses, upper: bool, _: bool) -> list[Addresses]:
    size, a = a.shape[-1], a.swapaxes(-1, -2) if upper else a
    low = p.call(f"cholesky({a.size // size**2},{size},{{0}},{{1}})", a.shape, a)
    failed = p.map("truth({0}!={0})", low[..., -1, -1])
    return [low.swapaxes(-1, -2) if upper else low, failed]


@rule("linalg_solve_triangular")
def _solve(
    p: Program, a: Addresses, b: Addresses, upper: bool, left: bool, unit: bool
) -> Addresses:
    if not left:
        return _solve(p, a.swapaxes(-1, -2), b.swapaxes(-1, -2), not upper, True, unit).swapaxes(
            -1, -2
        )
    if upper:
        return _solve(p, a[..., ::-1, ::-1], b[..., ::-1, :], False, True, unit)[..., ::-1, :]
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(v, batch + v.shape[-2:]) for v in (a, b))
    sizes = f"{math.prod(batch)},{b.shape[-2]},{b.shape[-1]},{int(unit)}"
    return p.call(f"solve_lower({sizes},{{0}},{{1}},{{2}})", b.shape, a, b)


@rule("triangular_solve")
def _triangular_solve(
    p: Program, b: Addresses, a: Addresses, upper: bool, transpose: bool, unit: bool
) -> list[Addresses]:
    return [_solve(p, a.swapaxes(-1, -2) if transpose else a, b, upper != transpose, True, unit), a]


@rule("cholesky_solve")
def _cholesky_solve(p: Program, b: Addresses, factor: Addresses, upper: bool) -> Addresses:
    low = factor.swapaxes(-1, -2) if upper else factor
    half = _solve(p, low, b, False, True, False)
    return _solve(p, low.swapaxes(-1, -2), half, True, True, False)


@rule("cholesky_inverse")
def _cholesky_inverse(p: Program, factor: Addresses, upper: bool) -> Addresses:
    return _cholesky_solve(p, numbers(p, np.eye(factor.shape[-1])), factor, upper)


def _lu(p: Program, a: Addresses) -> tuple[Addresses, Addresses]:
    """The packed LU factors of `a`, and the pivots, as LAPACK gives them."""
    size = a.shape[-1]
    statement = f"lu_factor({a.size // size**2},{size},{{0}},{{1}})"
    out = p.call(statement, (*a.shape[:-2], size + 1, size), a)
    return out[..., :-1, :], out[..., -1, :]


def _saves_transpose(name: str, a: Addresses) -> bool:
    """Whether the LU factors that an operation saves for its gradient are those of `a.mT`.

    That depends on the layout of `a` and on the version of torch, so torch is asked.
    """
    probe = torch.tensor([[4.0, 1.0], [2.0, 3.0]], device="cpu")
    probe = probe if a.flags.c_contiguous else probe.T.contiguous().T
    results = getattr(torch.ops.aten, name)(*[probe] * (2 if "solve" in name else 1))
    return bool(results[1 if "solve" in name else -2][0, 1] == 2)


def _is_singular(p: Program, lu: Addresses) -> Addresses:
    return p.reduce("max", "truth({0}==0)", (lu.ndim - 2,), lu.diagonal(0, -2, -1))[..., 0]


@rule("linalg_lu_solve")
def _lu_solve(
    p: Program, lu: Addresses, pivots: Addresses, b: Addresses, left: bool, adjoint: bool
) -> Addresses:
    if not left:
        return _lu_solve(p, lu, pivots, b.swapaxes(-1, -2), True, not adjoint).swapaxes(-1, -2)
    b = np.broadcast_to(b, np.broadcast_shapes(lu.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    rows = along(p, "permutation", pivots, -1, int(adjoint))[..., None]
    rows = np.broadcast_to(rows, b.shape)
    if adjoint:
        lu = lu.swapaxes(-1, -2)
        x = _solve(p, lu, _solve(p, lu, b, False, True, False), True, True, True)
        return gather(p, x, -2, rows)
    return _solve(
        p, lu, _solve(p, lu, gather(p, b, -2, rows), False, True, True), True, True, False
    )


@rule("_linalg_solve_ex")
def _general_solve(p: Program, a: Addresses, b: Addresses, left: bool, _: bool) -> list[Addresses]:
    transposed = _saves_transpose("_linalg_solve_ex", a)
    lu, pivots = _lu(p, a.swapaxes(-1, -2) if transposed else a)
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    x = _lu_solve(p, lu, pivots, b[..., None] if is_vector else b, left, transposed)
    return [x[..., 0] if is_vector else x, lu, pivots, _is_singular(p, lu)]


@rule("linalg_inv_ex")
def _inverse(p: Program, a: Addresses, _: bool) -> list[Addresses]:
    lu, pivots = _lu(p, a)
    identity = numbers(p, np.eye(a.shape[-1]))
    return [_lu_solve(p, lu, pivots, identity, True, False), _is_singular(p, lu)]


def _determinant_factors(p: Program, name: str, a: Addresses) -> list[Addresses]:
    """Numbers whose product is the determinant, then the LU factors and the pivots."""
    lu, pivots = _lu(p, a.swapaxes(-1, -2) if _saves_transpose(name, a) else a)
    unmoved = numbers(p, np.arange(1, a.shape[-1] + 1))
    return [p.map("({1}=={2}?{0}:-{0})", lu.diagonal(0, -2, -1), pivots, unmoved), lu, pivots]


@rule("_linalg_det")
def _determinant(p: Program, a: Addresses) -> list[Addresses]:
    factors, *saved = _determinant_factors(p, "_linalg_det", a)
    return [p.reduce("prod", "{0}", (a.ndim - 2,), factors)[..., 0], *saved]


@rule("_linalg_slogdet")
def _log_determinant(p: Program, a: Addresses) -> list[Addresses]:
    factors, *saved = _determinant_factors(p, "_linalg_slogdet", a)
    sign = p.reduce("prod", "v_sign({0})", (a.ndim - 2,), factors)
    size = p.reduce("sum", "v_log(v_abs({0}))", (a.ndim - 2,), factors)
    return [sign[..., 0], size[..., 0], *saved]
