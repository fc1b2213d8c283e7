"""Graphs and per-node values as users hold them. No library is imported to recognise them."""
