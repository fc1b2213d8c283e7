"""Terms as forces, which suit any mass matrix.

A term's kinks lie in its own coordinates z: an element, an edge's difference, a row's residual or a
group. Each is rounded over the distance that z travels in a step. The force is the gradient of the
Moreau envelope, as in MYULA (Durmus, Moulines and Pereyra, 2018), plus a correction without which
the rounding would weaken the term.
"""

from .base import Curvature, RoundedTerm
from .dispatch import rounded, subsampled_rows

__all__ = ["Curvature", "RoundedTerm", "rounded", "subsampled_rows"]
