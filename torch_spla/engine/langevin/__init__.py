"""Unadjusted chains of a target: the paper's algorithm, with momentum."""
