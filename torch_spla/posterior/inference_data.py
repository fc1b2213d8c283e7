"""Arrays of draws and of log likelihoods as the container of ArviZ 0.x or 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def inference_data(
    draws: Mapping[str, np.ndarray], log_likelihood: Mapping[str, np.ndarray]
) -> Any:
    """An `InferenceData` or a `DataTree`. Every array is `[chains, draws, ...]`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    observed, coords, dims = {}, {}, {}
    for name, values in log_likelihood.items():
        # A masked observation is 0 in every draw. ArviZ would count it, and fail to fit its tail.
        present = values.any((0, 1))
        if present.all():
            observed[name] = values
        elif present.any():
            dim = f"{name}_index"
            observed[name], dims[name] = values[:, :, present], [dim]
            coords[dim] = np.flatnonzero(present)
    groups: dict[str, Any] = {"posterior": dict(draws)}
    if observed:
        groups["log_likelihood"] = observed
    with warnings.catch_warnings():  # ArviZ suspects that many short chains are transposed
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension to be longer")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)
