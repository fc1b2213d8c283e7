"""A module's predictions, averaged over draws of its weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..posterior.result import Posterior


@torch.no_grad()
def average_predictions(
    module: nn.Module,
    posterior: Posterior,
    *inputs: Any,
    transform: Callable[[Any], Tensor] | None = None,
) -> Tensor:
    """The mean over the stored draws of `transform(module(*inputs))`, in evaluation mode.

    Each draw brings its own buffers, such as batch-norm statistics; the module is left as it was.
    A classifier wants probabilities averaged, not logits: `transform=lambda z: z.softmax(-1)`.
    """
    own = dict(module.named_parameters()) | dict(module.named_buffers())
    for name, mean in posterior.mean.items():
        if name in own and own[name].shape != mean.shape:
            raise ValueError(
                f"{name!r} has shape {list(mean.shape)} in posterior, but {list(own[name].shape)} "
                "in module"
            )
        if name not in own:
            raise ValueError(
                f"posterior has the site {name!r} of shape {list(mean.shape)}, which module lacks. "
                "Give the module to `collect`, or `named_parameters()` to the sampler."
            )
    if not posterior.num_draws:
        raise ValueError("posterior has no stored draws")
    modes = {part: part.training for part in module.modules()}
    module.eval()
    total: Any = 0.0
    try:
        for chain in range(posterior.num_chains):
            for index in range(posterior.num_draws):
                draw = {n: d[chain, index].to(own[n]) for n, d in posterior._draws.items()}
                output = torch.func.functional_call(module, draw, inputs)
                output = output if transform is None else transform(output)
                total = total + output.to(torch.promote_types(output.dtype, torch.float32))
    finally:
        for part, training in modes.items():
            part.training = training
    return total / (posterior.num_chains * posterior.num_draws)
