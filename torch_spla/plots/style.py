"""The style that all plots share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE_COLOUR, INTERVAL_COLOUR = "#8c2981", "#f4b6a0"


def despine(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)


@contextmanager
def plain_text() -> Iterator[None]:
    """Draw users' labels literally: no math text, and no warnings about missing glyphs."""
    from matplotlib import style

    with style.context(["default", {"text.parse_math": False}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
