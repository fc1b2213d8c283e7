"""A grid of four million nodes in one process, and split over two."""

from .problems import grid_edges
from .report import duration, table
from .scale import in_a_process


def run(options):
    edges = grid_edges(2000, 2000)
    [whole], parts = in_a_process(edges), in_a_process(edges, ranks=2)
    names = ["one process, two threads", "rank 0 of 2", "rank 1 of 2"]
    rows = [
        [
            name,
            duration(r["seconds"]),
            r["steps"],
            f"{r['peak'] / 1e9:.2f} GB ({r['peak'] / whole['peak']:.2f})",
        ]
        for name, r in zip(names, [whole, *parts], strict=True)
    ]
    return table(["", "time", "steps", "peak memory"], rows)
