"""What the command says of a run."""

import os
import sys
from typing import Any

import numpy as np

from ..likelihoods import LIKELIHOODS, CountLikelihood
from ..posterior.fitted import Fitted
from ..posterior.result import Posterior

_SURE, _MANY = 0.95, 10


def doubts(y: np.ndarray, likelihood: str, exposure: str | None) -> list[str]:
    seen = y[~np.isnan(y)]
    if LIKELIHOODS[likelihood].argument == "exposure" and exposure is None:
        return ["without --exposure, counts are compared as they stand, however large each area is"]
    are_counts = len(seen) >= _MANY and ((seen >= 0) & (seen % 1 == 0)).all()
    if LIKELIHOODS[likelihood].is_gaussian and are_counts:
        names = [name for name, each in LIKELIHOODS.items() if isinstance(each, CountLikelihood)]
        return [f"the values look like counts; for those, use --likelihood {' or '.join(names)}"]
    return []


def describe(posterior: Posterior, sd: np.ndarray) -> str:
    checks = {name: array(value) for name, value in posterior.diagnostics()["x"].items()}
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
    if name not in posterior.info:  # a run that was cut short
        return f"{name} unknown"
    origin = "chosen from the data" if given == "auto" else "posterior mean"
    return f"{name} {float(posterior.info[name]):.4g} ({origin})"


def scale_intervals(posterior: Posterior) -> list[str]:
    lines = []
    for name in ("sigma", "lam"):
        if name in posterior.mean:
            low, high = array(posterior.quantile([0.025, 0.975])[name])
            lines.append(f"{name}: 95% interval {low:.4g} to {high:.4g}")
        elif name in posterior.info.get("intervals", {}):
            low, high = posterior.info["intervals"][name]
            lines.append(f"{name}: approximate 95% interval {low:.4g} to {high:.4g}")
    return lines


def coefficients(posterior: Posterior, names: list[str]) -> list[str]:
    means, ends = array(posterior.mean["beta"]), array(posterior.quantile([0.025, 0.975])["beta"])
    return [
        f"coefficient of {name}: {mean:.4g}, 95% interval {low:.4g} to {high:.4g}"
        for name, mean, low, high in zip(names, means, *ends, strict=True)
    ]


def rates(found: Fitted) -> str:
    assert found.exceedance is not None
    above, below = (found.exceedance > _SURE).sum(), (found.exceedance < 1 - _SURE).sum()
    return (
        f"overall rate {found.overall:.4g}; with probability over {_SURE}, {above:,} nodes are "
        f"above it and {below:,} below"
    )


def array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def printable(text: str, encoding: str | None) -> str:
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def say(line: str) -> None:
    try:
        print(printable(line, sys.stdout.encoding), flush=True)
    except BrokenPipeError:  # as under `| head`: the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def report(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
