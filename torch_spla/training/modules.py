"""`sample_module`: a network, a loss and a loader in, and a posterior out."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from .. import arguments
from ..kernels.randomness import Key, seeded
from ..kernels.updates import Rule
from ..mcmc.chains import Sites
from ..memory import require_memory
from ..posterior.draws import DEFAULT_MAX_BYTES
from ..posterior.result import Posterior, warn_of
from ..run.driver import Run
from ..terms.base import ProxTerm, require_fit, term_list
from .batches import Loader, batches_for, count_rows
from .module_chains import ModuleChains
from .module_gradients import BatchLoss
from .resume import resume, save_warmup
from .sampler_chain import NOTHING_TRAINABLE
from .state import as_real

_WARMUP_FRACTION = 0.4
_DRAWS_PER_CHAIN, _MIN_DRAWS_IN_FOLDER = 200, 10

Net = nn.Module | Callable[[], nn.Module]
Terms = ProxTerm | Iterable[ProxTerm] | None


def sample_module(
    net: Net,
    loss: BatchLoss,
    loader: Loader,
    terms: Terms | Mapping[str, Terms] = (),
    num_steps: int = 5000,
    num_chains: int = 4,
    *,
    temperature: float = 1.0,
    num_data: int | None = None,
    seed: int | None = 0,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample a network's weights as `SPLASampler(lr="auto")` does, with several chains.

    The target is exp(-(num_data * mean loss + G_1 + ... + G_n) / T), where the G_i are the terms
    and T is the temperature. The method is stochastic-gradient Langevin dynamics with momentum,
    integrated by BAOAB (Leimkuhler and Matthews 2013), and has no Metropolis correction. With g the
    gradient of `num_data * loss` on a batch and P = prox_n o ... o prox_1, a step is

        a <- w + P(x - h * g) - x
        w <- b * a + sqrt((1 - b^2) * h * T / 2) * noise
        x <- x + a + w

    The momentum b is 0.98, and each element has the step size h = 0.1^2 * T / (2 * v). Here v is
    the running mean of g^2 + T * (the prior's precision), and g is clipped at 5 * sqrt(v). The
    first 20% of the steps are Adam's, the next 20% go on estimating v, and the rest give draws.

    Dropout is off. Batch norm in training mode learns its statistics during Adam's steps, and is
    then frozen.

    Args:
        net: a module, whose weights start every chain and are left as they were; or a function
            that builds one for each chain, which explores more.
        loss: `loss(net, batch)` is the batch's mean negative log-likelihood.
        loader: a `DataLoader`, or any batches that can be iterated over repeatedly.
        terms: the prior: terms for every trainable parameter, or a dict of name -> terms.
        num_steps: gradient evaluations for each chain, including warm-up.
        num_chains: the number of chains. They step together.
        temperature: T above. 1 samples the posterior.
        num_data: the number of rows in the data set; by default `len(loader.dataset)`.
        seed: fixes the draws. None takes one from torch's generator.
        folder: store the draws there instead of in memory. The same call resumes a stopped run.
        progress: whether to show progress.

    Returns:
        A posterior with about 200 draws a chain. Its sites have the names of `named_parameters()`
        and `named_buffers()`.

    Raises:
        TypeError: if an argument has the wrong type, or `num_data` is needed and missing.
        ValueError: if a setting is out of range, nothing is trainable, a term does not fit its
            parameter, or `folder` holds another run.
        MemoryError: if the chains would not fit in memory.
        DivergenceError: if a parameter stops being finite. Like a `KeyboardInterrupt`, it carries
            the draws so far as `posterior`.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian, sample_module
        >>> _ = torch.manual_seed(0)
        >>> net = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
        >>> X = torch.linspace(-1, 1, 20)[:, None]
        >>> def loss(net, batch):
        ...     return (net(batch[0]) - batch[1]).square().mean() / 2
        >>> posterior = sample_module(
        ...     net, loss, [(X, X.sin())], Gaussian(1.0), 200, 2, num_data=20, progress=False
        ... )
        >>> posterior.num_chains, posterior.mean["0.weight"].shape
        (2, torch.Size([8, 1]))
    """
    num_steps = arguments.count("num_steps", num_steps, 5)
    num_chains = arguments.count("num_chains", num_chains)
    temperature = arguments.number("temperature", temperature, positive=True)
    if not callable(loss):
        raise TypeError(f"loss must be a function of the net and a batch, got {loss!r}")
    if isinstance(loader, Tensor | torch.utils.data.Dataset) or not isinstance(loader, Iterable):
        raise TypeError(f"loader must be a DataLoader or batches, got {type(loader).__name__}")
    rows = count_rows(loader) if num_data is None else num_data
    rule = Rule(1.0, None, temperature, arguments.number("num_data", rows, positive=True))
    seed, warmup = arguments.seed(seed), round(_WARMUP_FRACTION * num_steps)
    with seeded(seed, torch.get_default_device()):
        module, starts = _initial_values(net, num_chains)
    device = next(iter(starts.values())).device
    batches = batches_for(loader, num_chains, device)
    chains = ModuleChains(
        module, starts, loss, batches, _terms_by_name(terms, module), rule, seed, warmup
    )
    del starts  # the chains may have made copies in another dtype
    draw_bytes = sum(x.nbytes for x in (chains.positions() | chains.buffers()).values())
    draws = _DRAWS_PER_CHAIN
    if folder is not None:
        draws = min(max(DEFAULT_MAX_BYTES // draw_bytes, _MIN_DRAWS_IN_FOLDER), draws)
        resume(chains, Path(folder))
    thin = max((num_steps - chains.adapter.warmup_steps) // draws, 1)
    chains.collect(thin, max(DEFAULT_MAX_BYTES, 2 * draw_bytes), folder)
    with (
        seeded(Key(seed, chains.steps, 0).derive(0), device),
        _ModuleRun(chains, progress, max(num_steps - chains.steps, 0)) as run,
    ):
        if (warmup_left := chains.adapter.warmup_steps - chains.steps) > 0:
            run.discard(warmup_left)
            if folder is not None:
                save_warmup(chains, Path(folder))
        run.progress.start_phase("sampling")
        run.discard(num_steps - chains.steps)  # the chains' own collector keeps the draws
        posterior = run.so_far()
    assert posterior is not None
    warn_of(posterior.problems())
    return posterior


class _ModuleRun(Run):
    """A run whose draws come from the chains' collector, and not from the driver's store."""

    chains: ModuleChains

    def so_far(self, problems: Sequence[str] = ()) -> Posterior | None:
        return self.chains.finish()


def _initial_values(net: Net, num_chains: int) -> tuple[nn.Module, Sites]:
    """A private copy of the module, and the stacked tensors that may differ between chains."""
    is_shared = isinstance(net, nn.Module)

    def build() -> nn.Module:
        return net if isinstance(net, nn.Module) or not callable(net) else net()

    first = build()
    if not isinstance(first, nn.Module):
        raise TypeError(f"net must be a module or a function that builds one, got {first!r}")
    for name, p in first.named_parameters():
        if nn.parameter.is_lazy(p):
            raise ValueError(f"parameter {name!r} has no shape yet: run net on one batch first")
    if not any(p.requires_grad for p in first.parameters()):
        raise ValueError(NOTHING_TRAINABLE)

    def per_chain(module: nn.Module) -> Sites:
        params = {n: p for n, p in module.named_parameters() if p.requires_grad or not is_shared}
        return params | dict(module.named_buffers())

    if next(first.parameters()).is_cpu:
        size = sum(value.nbytes for value in per_chain(first).values())
        # A chain has a position, a velocity, a curvature and a gradient. The rest is temporary.
        require_memory(f"num_chains={num_chains} of this net", (4 * num_chains + 6) * size)
    chains = [per_chain(first), *(per_chain(build()) for _ in range(num_chains - 1))]
    starts = {name: torch.stack([chain[name].detach() for chain in chains]) for name in chains[0]}
    # The copy shares the user's parameters. They are placeholders, and are never written to.
    return copy.deepcopy(first, {id(p): p for p in first.parameters()}), starts


def _terms_by_name(
    terms: Terms | Mapping[str, Terms], module: nn.Module
) -> dict[str, list[ProxTerm]]:
    params = {name: p for name, p in module.named_parameters() if p.requires_grad}
    given = terms if isinstance(terms, Mapping) else dict.fromkeys(params, term_list(terms))
    if unknown := [name for name in given if name not in params]:
        raise ValueError(f"terms has {unknown[0]!r}, but the trainable parameters are {[*params]}")
    by_name = {name: term_list(given.get(name)) for name in params}
    for name, p in params.items():
        for term in by_name[name]:
            require_fit(term, name, as_real(p).shape).follow(p)
    return by_name
