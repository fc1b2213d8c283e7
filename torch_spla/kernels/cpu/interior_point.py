"""The exact prox of the higher orders of total variation. In float64, on the CPU.

Their dual is too badly conditioned for coordinate ascent. This is the primal-dual interior-point
method with the predictor-corrector of Mehrotra (1992), at one sparse factorisation an iteration.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import sparray


class _Constants(NamedTuple):
    max_iterations: int = 80
    to_boundary: float = 0.99  # the fraction of the longest feasible step that is taken
    ridge: float = 1e-9  # keeps the pivots of unobserved nodes and of fused rows away from zero
    dual_ridge: float = 1e-3  # the rows' ridge, relative to the nodes'
    refinements: int = 2  # steps of iterative refinement, which undo the ridge
    rounding: float = 1e-14  # relative rounding error of the duality gap


_SOLVER = _Constants()


def sparse_prox(
    y: np.ndarray, precision: np.ndarray, matrix: "sparray", max_gap: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    """Minimise |matrix @ x|_1 + sum precision * (x - y)^2 / 2.

    Returns x, and whether the duality gap fell to `max_gap`.
    """
    from scipy.sparse import block_array, diags_array
    from scipy.sparse.linalg import splu

    x, (count, size) = y.copy(), matrix.shape
    differences, flows = matrix @ x, np.zeros(count)
    if not np.abs(differences).sum() > max_gap:
        return x, True
    # A difference is parts[0] - parts[1], which are complementary to 1 - flows and 1 + flows.
    signs = np.array([[1.0], [-1.0]])
    parts = np.maximum(signs * differences, 0) + np.abs(differences).mean()
    magnitude, row_sizes = abs(matrix), matrix.power(2).sum(1) / precision.mean()
    for _ in range(min(max_iterations, _SOLVER.max_iterations)):
        slack, differences = 1 - signs * flows, matrix @ x
        residual = precision * (x - y) + matrix.T @ flows
        gap = np.abs(differences).sum() - flows @ differences
        gap += (residual**2 / np.where(precision > 0, precision, precision.mean())).sum() / 2
        if gap <= max(max_gap, _SOLVER.rounding * (magnitude @ np.abs(x)).sum()):
            return x, True
        barrier = (parts / slack).sum(0)
        system = block_array(
            [[diags_array(precision), matrix.T], [matrix, diags_array(-barrier)]], format="csc"
        )
        dual_ridge = -_SOLVER.dual_ridge * row_sizes - 1e-100
        ridge = _SOLVER.ridge * np.r_[np.full(size, precision.mean()), dual_ridge]
        factors = splu(
            (system + diags_array(ridge)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        target, products = np.zeros_like(parts), parts * slack
        for is_predictor in (True, False):
            rhs = np.r_[-residual, (signs * target / slack).sum(0) - differences]
            move = factors.solve(rhs)
            for _ in range(_SOLVER.refinements):
                move += factors.solve(rhs - system @ move)
            d_slack = -signs * move[size:]
            d_parts = (target - products - parts * d_slack) / slack
            length = 1 / max(
                -(d_slack / slack).min(), -(d_parts / parts).min(), _SOLVER.to_boundary
            )
            if is_predictor:
                affine = min(length, 1)
                predicted = ((parts + affine * d_parts) * (slack + affine * d_slack)).mean()
                centring = (predicted / products.mean()) ** 3
                target = products.mean() * centring - d_parts * d_slack
        length *= _SOLVER.to_boundary
        if not np.isfinite(move).all():
            break
        x, flows = x + length * move[:size], flows + length * move[size:]
        parts = parts + length * d_parts
    return x, False
