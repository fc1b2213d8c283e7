"""Timing, and tables in Markdown."""

import gc
import statistics
import time
import warnings

import numpy as np

from torch_spla import SamplingWarning

SEEDS = (1, 2, 3)


def chosen(names, known):
    """The problems that `--models` names, or all of them."""
    if unknown := [name for name in names or () if name not in known]:
        raise SystemExit(f"--models: {unknown[0]} is not one of {', '.join(known)}")
    return list(dict.fromkeys(names or known))


def timed(function, *args, clock=time.perf_counter, **kwargs):
    """The seconds of one call, and its result."""
    gc.collect()  # or one side would pay for the other's garbage
    began = clock()
    result = function(*args, **kwargs)
    return clock() - began, result


def counting_warnings(function, *args, **kwargs):
    """The number of `SamplingWarning`s of one call, and its result."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*args, **kwargs)
    return sum(issubclass(warning.category, SamplingWarning) for warning in caught), result


def seconds_of_each(functions, repeats=15):
    """Median times. The calls alternate, so that a machine's changing speed cancels in a ratio."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, seconds in zip(functions, times, strict=True):
            function()  # untimed: the other function has left the caches and threads cold
            began = time.perf_counter()
            function()
            seconds.append(time.perf_counter() - began)
    return [statistics.median(seconds) for seconds in times]


def seconds_per_call(function, repeats=15):
    return seconds_of_each([function], repeats)[0]


def duration(seconds):
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= s)
    return f"{figure(seconds / (size or 1e-6))} {unit}"


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def worst(errors):
    """The largest of each kind of error, over the runs."""
    return ", ".join(f"{error:.3f}" for error in np.max(errors, 0))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
