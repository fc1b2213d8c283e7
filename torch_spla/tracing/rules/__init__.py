"""Lowering rules for the operations that need more than one elementwise formula.

A rule takes the program `p` and the operation's arguments, with addresses in place of tensors. It
returns the addresses of the result, or a list of them if there are several results.
"""

from . import elementwise, linear_algebra, ordering, reductions  # noqa: F401 (they fill RULES)
from .registry import RULES, ZERO, Unsupported, apply

__all__ = ["RULES", "ZERO", "Unsupported", "apply"]
