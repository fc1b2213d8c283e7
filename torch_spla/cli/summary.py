"""The lines that the command prints."""

import os
import sys

import numpy as np

from ..likelihoods import LIKELIHOODS, CountLikelihood
from ..posterior.fitted import Fitted, as_float64
from ..posterior.result import Posterior

_CONFIDENCE = 0.95  # needed to count a node's rate as above or below the overall rate
_MIN_COUNTS = 10  # with fewer observations, integer values do not suggest counts


def likelihood_notes(y: np.ndarray, likelihood: str, exposure: str | None) -> list[str]:
    """Notes for the user if the likelihood does not seem to suit the data."""
    observed = y[~np.isnan(y)]
    if LIKELIHOODS[likelihood].argument == "exposure" and exposure is None:
        return ["without --exposure, counts are compared as they stand, however large each area is"]
    are_counts = len(observed) >= _MIN_COUNTS and ((observed >= 0) & (observed % 1 == 0)).all()
    if LIKELIHOODS[likelihood].is_gaussian and are_counts:
        names = [name for name, each in LIKELIHOODS.items() if isinstance(each, CountLikelihood)]
        return [f"the values look like counts; for those, use --likelihood {' or '.join(names)}"]
    return []


def describe(posterior: Posterior, sd: np.ndarray) -> str:
    """The length of the run and its convergence diagnostics."""
    checks = {name: as_float64(value) for name, value in posterior.diagnostics()["x"].items()}
    return (
        f"{posterior.info['steps']:,} steps; median posterior sd {np.median(sd):.3g}; "
        f"largest R-hat {checks['r_hat'].max():.3f}, smallest ESS {checks['ess'].min():,.0f}, "
        f"step-size check {checks['bias'].mean():.2f} (1 is ideal)"
    )


def scale(posterior: Posterior, name: str, given: object) -> str:
    """The value used for `lam` or `sigma`, and where it came from."""
    if given is None:
        return f"{name} per node"
    if isinstance(given, float):
        return f"{name} {given:g}"
    if name not in posterior.info:  # the run was interrupted
        return f"{name} unknown"
    origin = "chosen from the data" if given == "auto" else "posterior mean"
    return f"{name} {float(posterior.info[name]):.4g} ({origin})"


def scale_intervals(posterior: Posterior) -> list[str]:
    """A 95% interval for each of `sigma` and `lam` that was sampled or estimated."""
    lines = []
    for name in ("sigma", "lam"):
        if name in posterior.mean:
            low, high = as_float64(posterior.quantile([0.025, 0.975])[name])
            lines.append(f"{name}: 95% interval {low:.4g} to {high:.4g}")
        elif name in posterior.info.get("intervals", {}):
            low, high = posterior.info["intervals"][name]
            lines.append(f"{name}: approximate 95% interval {low:.4g} to {high:.4g}")
    return lines


def coefficients(posterior: Posterior, names: list[str]) -> list[str]:
    """The posterior mean and 95% interval of each covariate's coefficient."""
    means = as_float64(posterior.mean["beta"])
    ends = as_float64(posterior.quantile([0.025, 0.975])["beta"])
    return [
        f"coefficient of {name}: {mean:.4g}, 95% interval {low:.4g} to {high:.4g}"
        for name, mean, low, high in zip(names, means, *ends, strict=True)
    ]


def rates(fit: Fitted) -> str:
    """The overall rate, and how many nodes are credibly above and below it."""
    assert fit.exceedance is not None
    above, below = (fit.exceedance > _CONFIDENCE).sum(), (fit.exceedance < 1 - _CONFIDENCE).sum()
    return (
        f"overall rate {fit.overall:.4g}; with probability over {_CONFIDENCE}, {above:,} nodes are "
        f"above it and {below:,} below"
    )


def printable(text: str, encoding: str | None) -> str:
    """The text, with backslash escapes for the characters that `encoding` lacks."""
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def say(line: str) -> None:
    """Print a line to stdout."""
    try:
        print(printable(line, sys.stdout.encoding), flush=True)
    except BrokenPipeError:  # as under `| head`; carry on, so that the files are written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def report(kind: str, message: object) -> None:
    """Print a warning or an error to stderr, on one line."""
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
