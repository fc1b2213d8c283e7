"""The full prox of the higher orders of total variation. In float64, on the CPU.

Their dual is too badly conditioned for coordinate ascent, so this is a primal-dual interior-point
method, with Mehrotra's corrector and one sparse factorisation an iteration.
"""

from typing import Any

import numpy as np

_MAX_ITERATIONS = 80
_TO_BOUNDARY = 0.99
_RIDGE = 1e-9  # keeps the pivots of unobserved nodes and of fused rows away from zero


def sparse_prox(
    y: np.ndarray, precision: np.ndarray, matrix: Any, max_gap: float, max_iterations: int
) -> tuple[np.ndarray, bool]:
    """Minimise |matrix @ x|_1 + sum precision * (x - y)^2 / 2, and say whether that succeeded."""
    from scipy.sparse import block_array, diags_array
    from scipy.sparse.linalg import splu

    x, (count, size) = y.copy(), matrix.shape
    gaps, flows = matrix @ x, np.zeros(count)
    if not np.abs(gaps).sum() > max_gap:
        return x, True
    # Each gap is parts[0] - parts[1], and they are complementary to 1 - flows and 1 + flows.
    signs = np.array([[1.0], [-1.0]])
    parts = np.maximum(signs * gaps, 0) + np.abs(gaps).mean()
    magnitude, row_sizes = abs(matrix), matrix.power(2).sum(1) / precision.mean()
    for _ in range(min(max_iterations, _MAX_ITERATIONS)):
        slack, gaps = 1 - signs * flows, matrix @ x
        residual = precision * (x - y) + matrix.T @ flows
        gap = np.abs(gaps).sum() - flows @ gaps
        gap += (residual**2 / np.where(precision > 0, precision, precision.mean())).sum() / 2
        if gap <= max(max_gap, 1e-14 * (magnitude @ np.abs(x)).sum()):
            return x, True
        give = (parts / slack).sum(0)
        system = block_array(
            [[diags_array(precision), matrix.T], [matrix, diags_array(-give)]], format="csc"
        )
        ridge = _RIDGE * np.r_[np.full(size, precision.mean()), -1e-3 * row_sizes - 1e-100]
        factors = splu(
            (system + diags_array(ridge)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        wanted, products = np.zeros_like(parts), parts * slack
        for is_predictor in (True, False):
            right = np.r_[-residual, (signs * wanted / slack).sum(0) - gaps]
            move = factors.solve(right)
            for _ in range(2):
                move += factors.solve(right - system @ move)
            of_slack = -signs * move[size:]
            of_parts = (wanted - products - parts * of_slack) / slack
            length = 1 / max(-(of_slack / slack).min(), -(of_parts / parts).min(), _TO_BOUNDARY)
            if is_predictor:
                reach = min(length, 1)
                after = ((parts + reach * of_parts) * (slack + reach * of_slack)).mean()
                wanted = products.mean() * (after / products.mean()) ** 3 - of_parts * of_slack
        length *= _TO_BOUNDARY
        if not np.isfinite(move).all():
            break
        x, flows = x + length * move[:size], flows + length * move[size:]
        parts = parts + length * of_parts
    return x, False
