"""Vectorised chains of a Pyro model."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .. import arguments
from ..kernels.randomness import seeded
from ..posterior.result import Posterior, warn_of
from ..run.options import Options
from ..run.sampling import sample_target
from .model_target import ModelTarget, running_models

_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))


class _Default(int):
    """Tells a seed that was left out from the same one given."""


_SEED = _Default(0)


def _open_arguments(model: Callable[..., Any], args: tuple[Any, ...]) -> set[str]:
    """The model's named arguments that `args` leaves unfilled."""
    try:
        signature = inspect.signature(
            model.forward if isinstance(model, torch.nn.Module) else model
        )
        filled = signature.bind_partial(*args).arguments
    except (TypeError, ValueError):
        return set()
    return set(signature.parameters) - set(filled)


def sample(
    model: Callable[..., Any],
    /,
    *args: Any,
    seed: int | None = _SEED,
    model_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Posterior:
    """Sample the latent sites of `model(*args, **model_kwargs)` with many chains at once.

    Takes the keywords of `torch_spla.sample` from `num_samples` on; any other keyword goes to the
    model. `posterior.info["sites"]` says how each site and each factor was handled.
    """
    if not callable(model):
        raise TypeError(f"model must be callable, got {model!r}")
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise TypeError(f"model_kwargs must be a dict, got {type(model_kwargs).__name__}")
    ours = {name: kwargs.pop(name) for name in _OPTIONS & set(kwargs)}
    if twice := set(kwargs) & set(model_kwargs or {}):
        raise TypeError(f"{min(twice)!r} is given both as a keyword and in model_kwargs")
    kwargs |= model_kwargs or {}
    taken = {*ours, *([] if seed is _SEED else ["seed"])}
    for name in sorted(taken & _open_arguments(model, args) - set(kwargs)):
        warnings.warn(
            f"{name}= is an option of the sampler, so the model's argument of that name does not "
            f"get it. For the model, write model_kwargs={{{name!r}: ...}}.",
            stacklevel=2,
        )
    options, seed = Options(**ours), arguments.seed(0 if seed is _SEED else seed)
    tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
    device = tensors[0].device if tensors else torch.get_default_device()
    with seeded(seed, device), running_models():
        target = ModelTarget(model, args, kwargs)
        posterior, _ = sample_target(target, target.starts, options, seed)
    warn_of(posterior.problems())
    return posterior
