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

Transform = Callable[[Any], Any] | None


def iter_predictions(
    module: nn.Module,
    posterior: Posterior,
    *inputs: Any,
    transform: Transform = None,
    **keyword_inputs: Any,
) -> Iterator[Any]:
    """`transform(module(*inputs, **keyword_inputs))` for each stored draw, in evaluation mode.

    They come one at a time, in the order of `get_samples`. Each draw brings its own buffers, such
    as batch-norm statistics; the module is left as it was.
    """
    slots = Slots(module)
    own = slots.own
    for name, mean in posterior.mean.items():
        if name not in own:
            raise ValueError(
                f"posterior has the site {name!r} of shape {list(mean.shape)}, which module lacks. "
                "Give the module to `collect`, or `named_parameters()` to the sampler."
            )
        if as_real(own[name]).shape != mean.shape:
            raise ValueError(
                f"{name!r} has shape {list(mean.shape)} in posterior, but {list(own[name].shape)} "
                "in module"
            )
    if not posterior.num_draws:
        raise ValueError("posterior has no stored draws")

    @torch.no_grad()
    def predict(draw: dict[str, Tensor]) -> Any:
        for name, x in draw.items():
            is_complex = own[name].is_complex()
            draw[name] = (torch.view_as_complex(x.contiguous()) if is_complex else x).to(own[name])
        modes = {part: part.training for part in module.modules()}
        module.eval()
        try:
            with slots.filled(draw):
                output = module(*inputs, **keyword_inputs)
        finally:
            for part, training in modes.items():
                part.training = training
        return output if transform is None else transform(output)

    return map(predict, posterior.iter_samples())


def _require_a_tensor(output: Any) -> Any:
    if not any(isinstance(leaf, Tensor) for leaf in pytree.tree_leaves(output)):
        raise TypeError(
            f"the output must be a tensor, a tuple or a dict, got {type(output).__name__}. "
            "Pick its tensors with transform="
        )
    return output


def average_predictions(
    module: nn.Module,
    posterior: Posterior,
    *inputs: Any,
    transform: Transform = None,
    **keyword_inputs: Any,
) -> Any:
    """The mean of `iter_predictions`, in the output's own form. What is no tensor becomes None.

    A classifier wants probabilities averaged, not logits: `transform=lambda z: z.softmax(-1)`.
    """
    totals: list[Any] = []
    for output in iter_predictions(
        module, posterior, *inputs, transform=transform, **keyword_inputs
    ):
        leaves, form = pytree.tree_flatten(_require_a_tensor(output))
        totals = [
            total + leaf.to(torch.promote_types(leaf.dtype, torch.float32))
            if isinstance(leaf, Tensor)
            else None
            for leaf, total in zip(leaves, totals or [0.0] * len(leaves), strict=True)
        ]
    count = posterior.num_chains * posterior.num_draws
    return pytree.tree_unflatten([None if t is None else t / count for t in totals], form)


def predictive_posterior(
    module: nn.Module,
    posterior: Posterior,
    *inputs: Any,
    transform: Transform = None,
    **keyword_inputs: Any,
) -> Posterior:
    """All of `iter_predictions` as a `Posterior`, for their quantiles, R-hat and ESS.

    One tensor is the site "output". The parts of a tuple or a dict are named by their keys.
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
