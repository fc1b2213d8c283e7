"""Traces a loss and its gradient once, then evaluates the trace for many chains.

`tape.record` records the ATen operations of one evaluation. There are two ways to run a tape:

- `replay.Replay` runs it again with torch, under `vmap`.
- `compiled.Compiled` builds it as C++. `lowering` turns the tape into a `program.Program` of
  loops, using `formulas` and `rules`. `source` fuses the loops and prints them, and `compiler`
  builds and loads the result.

A tape records one path through the loss, so callers validate it against eager evaluation.
"""
