"""Vectorised chains of a Pyro model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import pyro
import torch

from .. import arguments
from ..engine.options import Options
from ..engine.sampling import sample_target
from ..kernels.randomness import seeded
from ..posterior.result import Posterior, warn_of
from .model_target import ModelTarget

_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))


def sample(
    model: Callable[..., Any], /, *args: Any, seed: int | None = 0, **kwargs: Any
) -> Posterior:
    """Sample the latent sites of `model(*args)` with many chains at once.

    Takes the keywords of `torch_spla.sample` from `num_samples` on; any other keyword goes to the
    model. `posterior.info["sites"]` says how each site and each factor was handled.
    """
    if not callable(model):
        raise TypeError(f"model must be callable, got {model!r}")
    options = Options(**{name: kwargs.pop(name) for name in _OPTIONS & set(kwargs)})
    seed = arguments.seed(seed)
    tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
    with seeded(seed, tensors[0].device if tensors else torch.get_default_device()):
        target = ModelTarget(model, args, kwargs)
        # Validation would turn one chain's step too far into an exception for all.
        with pyro.validation_enabled(False), pyro.poutine.block():
            posterior, _ = sample_target(target, target.starts, options, seed)
    warn_of(posterior.problems())
    return posterior
