"""The command on a map of polygons, from the file to the picture."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import geopandas
import numpy as np
import shapely

from torch_spla.cli import main

from .report import duration, table


def _write_map(path, count):
    """Rectangles in offset rows: each has six neighbours, and shares no corner with four."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(count), int(count**0.5))
    left, people = column + row % 2 / 2, rng.integers(200, 5000, count)
    risk = 0.01 * np.exp(np.sin(6 * row / row.max()) / 2 + 0.5 * (column > column.max() / 2))
    columns = {"cases": rng.poisson(people * risk), "people": people}
    bricks = shapely.box(left, row, left + 1, row + 1)
    geopandas.GeoDataFrame(columns, geometry=bricks, crs=3857).to_file(path)


def _seconds(count):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        _write_map(path := Path(folder) / "map.shp", count)
        flags = "--value cases --exposure people --likelihood poisson --quiet --out"
        began = time.perf_counter()
        if main([str(path), *flags.split(), folder]):
            raise RuntimeError("the command failed")
        return time.perf_counter() - began


def run(options):
    _, small, large = map(_seconds, (2500, 10_000, 100_000))  # the first loads the kernels
    rows = [["10,000", duration(small)], ["100,000", f"{duration(large)} ({large / small:.1f}×)"]]
    return table(["polygons", "from a shapefile to the picture"], rows)
