"""Matrix Market files, as adjacency matrices."""

import io
import re
from pathlib import Path

import numpy as np

from .edge_list import Listed, require_room
from .text import FilePath

# Network Repository writes the banner with a single %.
_BANNER = re.compile(r"\s*%+MatrixMarket\s+(\w+)\s+(\w+)\s+(\w+)\s+([\w-]+)", re.I)
_COMMENT = re.compile(r"\n[ \t]*%.*")


def is_matrix_market(text: str, path: FilePath) -> bool:
    """A lenient test, since an edge list reader would take the line of sizes for an edge."""
    return "%matrixmarket" in text[:1000].lower() or ".mtx" in Path(str(path).lower()).suffixes


def parse_matrix_market(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    """Parse a square matrix, whose entries are the edges. The node ids count from 1."""
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    banner = _BANNER.match(text)
    if banner is None:
        raise ValueError(
            f"{path}, line 1: expected a banner such as "
            "'%%MatrixMarket matrix coordinate pattern symmetric'"
        )
    kind, storage, field, symmetry = (word.lower() for word in banner.groups())
    body = _COMMENT.sub("\n", "\n" * banner[0].count("\n") + text[banner.end() :])
    # SciPy stops reading a number at the first stray character, so 1,5 would become 1.
    if stray := re.search(r"[^0-9eE.+\- \t\n]", body):
        line = body.count("\n", 0, stray.start()) + 1
        raise ValueError(f"{path}, line {line}: {stray[0]!r} is not part of a Matrix Market number")
    field = "real" if field == "integer" else field
    data = f"%%MatrixMarket {kind} {storage} {field} {symmetry}{body}".encode()
    try:
        rows, columns, entries = mminfo(io.BytesIO(data))[:3]
        if rows != columns:
            raise ValueError(f"an adjacency matrix is square, and this is {rows} by {columns}")
        if entries > len(data):
            raise ValueError(f"the file is too short for the {entries:,} entries it announces")
        require_room(rows, path)
        matrix = coo_array(mmread(io.BytesIO(data)))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None

    # SciPy mirrors a symmetric file; keep each entry once, as the file has it.
    listed = slice(None) if symmetry == "general" else matrix.row >= matrix.col
    pairs = np.column_stack([matrix.row, matrix.col])[listed].astype(np.int64)
    ids = [str(node) for node in range(1, rows + 1)]
    if weight and field == "pattern":
        raise ValueError(f"{path} is a pattern matrix, which has no weights")
    if weight is False or field == "pattern":
        return Listed(pairs, ids)
    values = matrix.data[listed]
    bad = ~(np.isfinite(values) & np.isreal(values) & (values.real >= 0))
    if (bad := bad & (pairs[:, 0] != pairs[:, 1])).any():
        first = np.argmax(bad)
        raise ValueError(
            f"{path}: entry ({pairs[first, 0] + 1}, {pairs[first, 1] + 1}) is {values[first]}, "
            "which cannot be a weight; ignore the values with --no-weight (weight=False)"
        )
    return Listed(pairs, ids, values.real.astype(np.float64))
