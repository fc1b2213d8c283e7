"""Wall time until a sampler's mean and sd are right."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from torch_spla import EdgeTV, sample, trend_filter

from .problems import LIMITS

SEEDS = (0, 1, 2)
_FAR = 1.2  # an error this many times its limit needs about 44% more time


class Result(NamedTuple):
    seconds: float
    errors: tuple[float, ...]

    @property
    def right(self):
        """Whether the errors are within their limits. If not, `seconds` is a lower bound."""
        return shortfall(self.errors) <= 1


def shortfall(errors):
    """The worse error over its limit: at most 1 for a right answer."""
    return float(np.nan_to_num(np.array(errors) / LIMITS[: len(errors)], nan=np.inf).max())


def general_route(edges, y, sigma, lam, **options):
    """The same posterior from `sample`, with an autograd loss."""
    terms = {"x": [EdgeTV(edges, lam)]}
    return sample(
        lambda s: (s["x"] - y).square().sum() / (2 * sigma**2), {"x": y}, terms, **options
    )


def ours(problem, seed, route=trend_filter):
    """The whole call, which has to decide for itself when to stop."""
    arguments = problem.arguments()
    began = time.perf_counter()
    posterior = route(*arguments, **getattr(problem, "model", {}), seed=seed, progress=False)
    seconds = time.perf_counter() - began
    return Result(seconds, problem.score(posterior))


def compile_seconds(peer):
    """The first two chunks of a chain; a warm-up and a kept step may compile separately."""
    began = time.perf_counter()
    chain = peer.chain(0)
    next(chain), next(chain)
    return time.perf_counter() - began


def _run_for(chain, seconds):
    deadline, total = time.perf_counter() + seconds, next(chain)
    while time.perf_counter() < deadline:
        total = [a + b for a, b in zip(total, next(chain), strict=True)]
    return total


def _best_errors(problem, totals, start):
    """A peer's errors at its best burn-in, chosen with the reference. Ours gets no such help."""
    errors = []
    for share in (0, 0.05, 0.1, 0.2, 0.3, 0.5):
        dropped = max(i for i, total in enumerate(totals) if total[0] <= share * totals[-1][0])
        count, first, second = (a - b for a, b in zip(totals[-1], totals[dropped], strict=True))
        sd = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
        errors.append(problem.errors(start + first / count, sd))
    return min(errors, key=shortfall)


def race(peer, problem, seed, cap):
    """Run a compiled peer until it is right or `cap` seconds are gone. Scoring is off the clock."""
    chains = [peer.chain(seed * peer.threads + thread) for thread in range(peer.threads)]
    start, totals, seconds = peer.start, [[0, 0.0, 0.0]], 0.0
    with ThreadPoolExecutor(peer.threads) as pool, np.errstate(all="ignore"):
        while True:
            stretch = max(0.003, seconds / 25)
            began = time.perf_counter()
            chunks = list(pool.map(_run_for, chains, [stretch] * len(chains)))
            seconds += time.perf_counter() - began
            totals.append([sum(parts) for parts in zip(totals[-1], *chunks, strict=True)])
            result = Result(seconds, _best_errors(problem, totals, start))
            if result.right or seconds >= cap:
                return result


def median(run):
    """The median over three seeds. Stops early if two miss the cap, or one is far off."""
    results = []
    for seed in SEEDS:
        results.append(run(seed))
        if sum(not r.right for r in results) == 2 or shortfall(results[0].errors) > _FAR:
            return min((result for result in results if not result.right), key=lambda r: r.seconds)
    middle = statistics.median(result.seconds if result.right else np.inf for result in results)
    return next(result for result in results if result.seconds == middle)
