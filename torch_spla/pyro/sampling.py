"""`sample`: vectorised chains of a Pyro model."""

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
from .angles import with_centred_angles
from .model_target import ModelTarget, running_models

_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))


class _Default(int):
    """Distinguishes the default seed from the same number passed explicitly."""


_DEFAULT_SEED = _Default(0)


def _unfilled_arguments(model: Callable[..., object], args: tuple[object, ...]) -> set[str]:
    """The model's named arguments that `args` leaves unfilled, and "**" if it takes any other."""
    try:
        signature = inspect.signature(
            model.forward if isinstance(model, torch.nn.Module) else model
        )
        filled = signature.bind_partial(*args).arguments
    except (TypeError, ValueError):
        return set()
    names = ("**" if p.kind is p.VAR_KEYWORD else n for n, p in signature.parameters.items())
    return set(names) - set(filled)


def _take_reparam(
    model: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
) -> bool:
    """The option `reparam`. The keyword stays in `kwargs` if the model can take it."""
    unfilled = _unfilled_arguments(model, args)
    if "reparam" in unfilled:
        return True
    if "**" in unfilled:  # it may be meant for either
        return kwargs.get("reparam") is not False
    if not isinstance(reparam := kwargs.pop("reparam", True), bool):
        raise TypeError(f"reparam must be True or False, got {reparam!r}")
    return reparam


def sample(
    model: Callable[..., object],
    /,
    *args: object,
    seed: int | None = _DEFAULT_SEED,
    model_kwargs: Mapping[str, object] | None = None,
    **kwargs: Any,
) -> Posterior:
    """Sample the latent sites of `model(*args, **model_kwargs)` with many chains at once.

    The latents are mapped to unconstrained space, z -> T(z), and the chains run as in
    `torch_spla.sample`, which gives the updates, on the potential

        U(z) = -log p(T(z), data) - log |det T'(z)|.

    Discrete latents are summed out by enumeration. Laplace priors and the terms of `factor` are
    handled by their prox where possible. A sub-sampled plate gives mini-batch gradients.

    Where a site's location or scale depends on other latents, warm-up chooses how far to
    non-centre each element. The draws are still those of the model's own sites.

    Args:
        model: A Pyro model.
        *args: The model's positional arguments.
        seed: Also fixes what the model draws with torch. None takes one from torch's generator.
        model_kwargs: The model's keyword arguments. Use it for names that the sampler also takes.
        **kwargs: The keywords of `torch_spla.sample` from `num_samples` on, and `reparam=False`,
            which samples every site as it is written. Any other keyword goes to the model. So does
            `reparam`, if the model has an argument of that name or takes `**kwargs`.

    Returns:
        The posterior of the continuous latents, in their constrained space. Its `info["sites"]`
        says how each site and each factor was handled, and `info["noncentred"]` how far each
        element of a hierarchical site was non-centred, from 0 to 1.

    Raises:
        TypeError: If `model` is not callable, or a keyword is given twice.
        ValueError: If an option is invalid, the model or its data cannot be sampled, or no valid
            starting point is found.

    Example:
        >>> import pyro, pyro.distributions as dist, torch
        >>> from torch_spla.pyro import sample
        >>> def model(y):
        ...     mean = pyro.sample("mean", dist.Laplace(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(mean, 0.5), obs=y)
        >>> posterior = sample(model, torch.tensor(3.25), progress=False)
        >>> round(float(posterior.mean["mean"]))
        3
        >>> posterior.info["sites"]
        {'mean': 'prox of its Laplace prior'}
    """
    if not callable(model):
        raise TypeError(f"model must be callable, got {model!r}")
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise TypeError(f"model_kwargs must be a dict, got {type(model_kwargs).__name__}")
    option_values = {name: kwargs.pop(name) for name in _OPTIONS & set(kwargs)}
    reparam = _take_reparam(model, args, kwargs)
    if twice := set(kwargs) & set(model_kwargs or {}):
        raise TypeError(f"{min(twice)!r} is given both as a keyword and in model_kwargs")
    kwargs |= model_kwargs or {}
    consumed = {*option_values, *([] if seed is _DEFAULT_SEED else ["seed"])}
    for name in sorted(consumed & _unfilled_arguments(model, args) - set(kwargs)):
        warnings.warn(
            f"{name}= is an option of the sampler, so the model's argument of that name does not "
            f"get it. For the model, write model_kwargs={{{name!r}: ...}}.",
            stacklevel=2,
        )
    options, seed = Options(**option_values), arguments.seed(0 if seed is _DEFAULT_SEED else seed)
    tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
    device = tensors[0].device if tensors else torch.get_default_device()
    with seeded(seed, device), running_models():
        target = with_centred_angles(lambda: ModelTarget(model, args, kwargs), seed)
        if reparam and not options.is_tuned_by_hand:
            target.allow_reparameterising()
        posterior, _ = sample_target(target, target.starts, options, seed)
    warn_of(posterior.problems())
    return posterior
