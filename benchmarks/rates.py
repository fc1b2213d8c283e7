"""Runs, their least bulk ESS per second, and the ratios of one side's to another's."""

import dataclasses
import math
import statistics

import torch

from . import scoring
from .report import SEEDS, figure, table

QUICK_SECONDS = 2  # a slower run gets one seed


@dataclasses.dataclass
class Run:
    seconds: float
    draws: dict  # by site, `[chains, draws, ...]`
    divergences: int = 0
    warnings: int = 0
    gradient: str = "?"
    errors: tuple = ()
    right: bool = True

    def __post_init__(self):
        self.draws = {site: torch.as_tensor(x) for site, x in self.draws.items()}


def repeated(run_with, quick_seconds=QUICK_SECONDS):
    """A run for each seed. `run_with` returns None for a run that was stopped, which is dropped."""
    first = run_with(SEEDS[0])
    again = first and first.seconds < quick_seconds
    return [run for run in (first, *map(run_with, SEEDS[1:] if again else ())) if run]


def rate(runs):
    """The median ESS per second of the right runs, if there are any, and whether there are."""
    right = [run for run in runs if run.right]
    rates = [scoring.least_ess(run.draws) / run.seconds for run in right or runs]
    return statistics.median(rates), bool(right)


def better(peers):
    """Of several results of `rate`, the fastest that is right."""
    return max(peers, key=lambda peer: (peer[1], peer[0]))


def lead(ratio, we_are_right, peer_is_right):
    """An inaccurate peer loses by a finite ratio, as infinity would swamp the mean."""
    return 0.0 if not we_are_right else ratio if peer_is_right else max(ratio, 1.0)


def notes(sides):
    """The wrong runs of each side, and the most divergences and warnings in one of its runs."""
    found = []
    for side, runs in sides.items():
        wrong = sum(not run.right for run in runs)
        parts = [f"wrong in {wrong} of {len(runs)}"] if wrong else []
        for kind in ("divergences", "warnings"):
            if most := max((getattr(run, kind) for run in runs), default=0):
                parts.append(f"{most:,} {kind if most > 1 else kind[:-1]}")
        if parts:
            found.append(f"{side}: {', '.join(parts)}")
    return found


def means(title, comparisons, ratios):
    """A table of geometric means. `ratios` has, by model, one ratio for each comparison."""
    rows = []
    for comparison, column in zip(comparisons, zip(*ratios.values(), strict=True), strict=True):
        least, name = min(zip(column, ratios, strict=True))
        mean = math.prod(column) ** (1 / len(column))
        rows.append([comparison, f"{figure(mean)}×", f"{figure(least)}× ({name})"])
    return table([title, "geometric mean", "least"], rows)
