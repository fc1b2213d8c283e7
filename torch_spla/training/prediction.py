"""A module's predictions under draws of its weights."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..posterior.moments import Moments
from ..posterior.result import Posterior, contents_of
from .slots import Slots
from .state import as_real

Output = Any  # whatever the user's module or transform returns
Transform = Callable[[Output], Output] | None


def iter_predictions(
    module: nn.Module,
    posterior: Posterior,
    *inputs: object,
    transform: Transform = None,
    **keyword_inputs: object,
) -> Iterator[Output]:
    """A module's output under each stored draw of its weights, one at a time.

    Each draw brings its own buffers, such as batch norm's statistics.

    Args:
        module: the network. It is run in evaluation mode, and is left as it was.
        posterior: draws whose sites are parameters and buffers of `module`, by name.
        *inputs: the module's positional arguments.
        transform: applied to each draw's output. None leaves it as it is.
        **keyword_inputs: the module's keyword arguments.

    Returns:
        An iterator of `transform(module(*inputs, **keyword_inputs))`, in the order of
        `posterior.get_samples()`.

    Raises:
        ValueError: if `posterior` has no stored draws, or a site that does not fit `module`.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian, SPLASampler, iter_predictions
        >>> net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))
        >>> sampler = SPLASampler(
        ...     net.named_parameters(), terms=Gaussian(1.0), seed=0, warmup_steps=400
        ... )
        >>> posterior = sampler.sample(None, num_samples=10, progress=False)  # of the prior
        >>> X = torch.ones(5, 2)
        >>> torch.stack(list(iter_predictions(net, posterior, X))).shape
        torch.Size([10, 5, 3])
    """
    slots = Slots(module)
    originals = slots.originals
    for name, mean in posterior.mean.items():
        if name not in originals:
            raise ValueError(
                f"posterior has the site {name!r} of shape {list(mean.shape)}, which module lacks. "
                "Give the module to `collect`, or `named_parameters()` to the sampler."
            )
        if as_real(originals[name]).shape != mean.shape:
            raise ValueError(
                f"{name!r} has shape {list(mean.shape)} in posterior, but "
                f"{list(originals[name].shape)} in module"
            )
    if not posterior.num_draws:
        raise ValueError("posterior has no stored draws")

    @torch.no_grad()
    def predict(draw: dict[str, Tensor]) -> Output:
        for name, x in draw.items():
            is_complex = originals[name].is_complex()
            draw[name] = (torch.view_as_complex(x.contiguous()) if is_complex else x).to(
                originals[name]
            )
        modes = {layer: layer.training for layer in module.modules()}
        module.eval()
        try:
            with slots.filled(draw):
                output = module(*inputs, **keyword_inputs)
        finally:
            for layer, training in modes.items():
                layer.training = training
        return output if transform is None else transform(output)

    return map(predict, posterior.iter_samples())


def _require_a_tensor(output: Output) -> Output:
    if not any(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(output)):
        raise TypeError(
            f"the output must be a tensor, a tuple or a dict, got {type(output).__name__}. "
            "Pick its tensors with transform="
        )
    return output


def average_predictions(
    module: nn.Module,
    posterior: Posterior,
    *inputs: object,
    transform: Transform = None,
    **keyword_inputs: object,
) -> Output:
    """The posterior mean of a module's output: the mean of `iter_predictions`.

    For a classifier, average probabilities and not logits: `transform=lambda z: z.softmax(-1)`.

    Args:
        module: the network. It is run in evaluation mode, and is left as it was.
        posterior: draws whose sites are parameters and buffers of `module`, by name.
        *inputs: the module's positional arguments.
        transform: applied to each draw's output. None leaves it as it is.
        **keyword_inputs: the module's keyword arguments.

    Returns:
        The mean, with the structure of one output: a tensor, a tuple or a dict. Entries that are
        not tensors become None.

    Raises:
        ValueError: if `posterior` has no stored draws, or a site that does not fit `module`.
        TypeError: if the output holds no tensor.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian, SPLASampler, average_predictions
        >>> net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))
        >>> sampler = SPLASampler(
        ...     net.named_parameters(), terms=Gaussian(1.0), seed=0, warmup_steps=400
        ... )
        >>> posterior = sampler.sample(None, num_samples=10, progress=False)  # of the prior
        >>> X = torch.ones(5, 2)
        >>> probabilities = average_predictions(net, posterior, X, transform=torch.nn.Softmax(-1))
        >>> probabilities.shape, round(probabilities[0].sum().item(), 3)
        (torch.Size([5, 3]), 1.0)
    """
    totals: list[Output] = []
    for output in iter_predictions(
        module, posterior, *inputs, transform=transform, **keyword_inputs
    ):
        leaves, spec = pytree.tree_flatten(_require_a_tensor(output))
        totals = [
            total + leaf.to(torch.promote_types(leaf.dtype, torch.float32))
            if isinstance(leaf, Tensor)
            else None
            for leaf, total in zip(leaves, totals or [0.0] * len(leaves), strict=True)
        ]
    count = posterior.num_chains * posterior.num_draws
    return pytree.tree_unflatten([None if t is None else t / count for t in totals], spec)


def predictive_posterior(
    module: nn.Module,
    posterior: Posterior,
    *inputs: object,
    transform: Transform = None,
    **keyword_inputs: object,
) -> Posterior:
    """A module's outputs under all draws as a `Posterior`, for their quantiles, R-hat and ESS.

    Args:
        module: the network. It is run in evaluation mode, and is left as it was.
        posterior: draws whose sites are parameters and buffers of `module`, by name.
        *inputs: the module's positional arguments.
        transform: applied to each draw's output. None leaves it as it is.
        **keyword_inputs: the module's keyword arguments.

    Returns:
        A posterior on the CPU. A single tensor is the site "output", and the parts of a tuple or a
        dict are named by their keys.

    Raises:
        ValueError: if `posterior` has no stored draws, or a site that does not fit `module`.
        TypeError: if the output holds no tensor.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian, SPLASampler, predictive_posterior
        >>> net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))
        >>> sampler = SPLASampler(
        ...     net.named_parameters(), terms=Gaussian(1.0), seed=0, warmup_steps=400
        ... )
        >>> posterior = sampler.sample(None, num_samples=10, progress=False)  # of the prior
        >>> X = torch.ones(5, 2)
        >>> predictive_posterior(net, posterior, X).std["output"].shape
        torch.Size([5, 3])
    """
    sites: dict[str, list[Tensor]] = {}
    for output in iter_predictions(
        module, posterior, *inputs, transform=transform, **keyword_inputs
    ):
        for path, leaf in pytree.tree_flatten_with_path(_require_a_tensor(output))[0]:
            if isinstance(leaf, Tensor):
                name = ".".join(str(key).strip("[].'") for key in path) or "output"
                real = as_real(leaf).cpu()
                sites.setdefault(name, []).append(
                    real if real.is_floating_point() else real.float()
                )
    draws, statistics = {}, {}
    for name, values in sites.items():
        stacked = torch.stack(values)
        (moments := Moments(stacked)).add_draw(stacked)
        draws[name] = stacked.unflatten(0, (posterior.num_chains, -1))
        statistics[name] = moments.statistics()
    info = {key: value for key, value in posterior.info.items() if key != "sites_are_judged"}
    run_problems = contents_of(posterior).run_problems
    return Posterior(draws, statistics, posterior.num_draws, info, run_problems)
