"""CPU time on regressions with nonsmooth parts or mini-batches, beside NumPyro's NUTS."""

import json
import math
import os
import statistics
import subprocess
import sys

from . import composite_problems as problems
from .problems import ROOT
from .report import chosen, duration, figure, table, worst
from .worker import ONE_THREAD

CAP_SECONDS, CAP_RATIO = 300, 60
MORE_ROWS = 10
HEADER = [
    "problem",
    "our first call",
    "our time",
    "steps",
    "our errors",
    "warnings",
    "NUTS",
    "its errors",
    "ratio",
]


def _in_a_process(side, *arguments):
    command = [sys.executable, "-m", "benchmarks.composite_run", side, json.dumps(arguments)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | ONE_THREAD)
    return json.loads(output.splitlines()[-1])


def _median_seconds(runs):
    return statistics.median(run["seconds"] for run in runs)


def _errors(runs):
    wrong = sum(not run["right"] for run in runs)
    verdict = f"wrong in {wrong} of {len(runs)}" if wrong else "right"
    return f"{worst([run['errors'] for run in runs])} ({verdict})"


def _our_cells(runs):
    return [
        duration(runs[0]["seconds"]),
        duration(_median_seconds(runs[1:])),
        f"{max(run['steps'] for run in runs):,}",
        _errors(runs),
        max(run["warnings"] for run in runs),
    ]


def _ratio(ratio, is_bound):
    return f"{'> ' if is_bound and ratio else ''}{figure(ratio)}×"


def _race(name, folder, ours, patience):
    """The problem's row, its ratio, and whether that is a lower bound."""
    seconds = _median_seconds(ours[1:])
    cap = patience * min(CAP_SECONDS, CAP_RATIO * seconds)
    theirs = _in_a_process("theirs", name, folder, cap)
    finished = [run for run in theirs if not run["stopped"]]
    is_bound = len(finished) < len(theirs)
    ratio = _median_seconds(theirs) / seconds if all(run["right"] for run in ours) else 0.0
    row = [
        name,
        *_our_cells(ours),
        ("> " if is_bound else "") + duration(_median_seconds(theirs)),
        _errors(finished) if finished else f"stopped at iteration {theirs[0]['iterations']:,}",
        _ratio(ratio, is_bound),
    ]
    return row, (ratio, is_bound)


def _mean(ratios):
    values, bounds = zip(*ratios.values(), strict=True)
    mean = _ratio(math.prod(values) ** (1 / len(values)), any(bounds))
    return f"The geometric mean of the ratios over {', '.join(ratios)} is {mean}."


def _growth(base, settings):
    """`tall_logistic` at its own size, which `base` reports, and with more rows."""
    sizes = problems.TALL_ROWS, MORE_ROWS * problems.TALL_ROWS
    reports = base, _in_a_process("ours", "tall_logistic", None, sizes[1], settings)
    rows, costs = [], []
    for size, report in zip(sizes, reports, strict=True):
        runs, memory = report["runs"], (report["peak"], report["peak"] - report["imports"])
        rows.append([f"{size:,}", *_our_cells(runs), *(f"{x / 1e9:.2f} GB" for x in memory)])
        costs.append([runs[0]["seconds"], _median_seconds(runs[1:]), *memory])
    growth = [f"{figure(large / small)}×" for small, large in zip(*costs, strict=True)]
    header = ["rows of tall_logistic", *HEADER[1:6], "peak memory", "without the imports"]
    return table(header, [*rows, ["ratio", *growth[:2], "", "", "", *growth[2:]]])


def run(options, **settings):
    """`settings` go to our sampler, for a short trial. The benchmark itself gives none."""
    names = chosen(options.models, problems.NAMES)
    folder = str(options.data.resolve()) if options.data else None
    rows, ratios, growth, skipped = [], {}, [], []
    print(table(HEADER, []), flush=True)
    for name in names:
        if files := problems.missing(name, folder):
            skipped.append(f"Skipped {name}, which needs {' and '.join(files)} in `--data`.")
            continue
        report = _in_a_process("ours", name, folder, problems.TALL_ROWS, settings)
        row, ratio = _race(name, folder, report["runs"], options.patience)
        print(table(HEADER, [row]).splitlines()[-1], flush=True)
        rows.append(row)
        if name in problems.SMALL:
            ratios[name] = ratio
        if name == "tall_logistic":
            growth.append(_growth(report, settings))
    mean = [_mean(ratios)] if ratios else []
    return "\n\n".join([table(HEADER, rows), *mean, *growth, *skipped])
