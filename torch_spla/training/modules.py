"""`sample_module`: a network, a loss and a loader in, and a posterior out."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .. import arguments
from ..adaptation.auto_lr import AutoLRAdapter
from ..kernels.randomness import Key, seeded
from ..kernels.updates import Rule, normal_like
from ..mcmc.chains import Sites
from ..memory import require_memory
from ..posterior import storage
from ..posterior.draws import DEFAULT_MAX_BYTES
from ..posterior.folder import DrawFolder, read
from ..posterior.result import Posterior, warn_of
from ..run.driver import Run
from ..terms.base import ProxTerm, require_fit, term_list
from .batches import batches_for, count_rows
from .collector import DrawCollector
from .module_chains import Loss, ModuleChains
from .sampler_chain import NOTHING_TRAINABLE
from .state import as_real

_WARMUP_SHARE = 0.4
_DRAWS, _LEAST_ON_DISK = 200, 10  # of each chain
_TUNING, _TUNING_FORMAT, _TUNING_VERSION = "tuning.pt", "torch_spla.Tuning", 1
Terms = ProxTerm | Iterable[ProxTerm] | Mapping[str, Any] | None


def sample_module(
    net: nn.Module | Callable[[], nn.Module],
    loss: Loss,
    loader: Iterable[Any],
    terms: Terms = (),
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

    Dropout is off. Batch norm in training mode learns its statistics in the first fifth of the
    steps, and is then frozen. Sites take the names of `named_parameters()` and `named_buffers()`.

    Args:
        net: a module, whose weights start every chain and are left as they were; or a function
            that builds one for each chain, which explores more.
        loss: `loss(net, batch)` is the batch's mean negative log-likelihood.
        loader: a `DataLoader`, or any batches that can be gone through again and again.
        terms: the prior: terms for every trainable parameter, or a dict of name -> terms.
        num_steps: each chain's gradients. The first 40% are warm-up.
        num_data: the rows in all; by default `len(loader.dataset)`.
        folder: draws go there and not into memory. The same call takes up a run that was stopped.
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
    seed, warmup = arguments.seed(seed), round(_WARMUP_SHARE * num_steps)
    with seeded(seed, torch.get_default_device()):
        module, starts = _starts(net, num_chains)
    device = next(iter(starts.values())).device
    batches = batches_for(loader, num_chains, device)
    chains = ModuleChains(
        module, starts, loss, batches, _by_name(terms, module), rule, seed, warmup
    )
    del starts
    draw_bytes = sum(x.nbytes for x in (chains.x | chains.buffers()).values())
    draws = _DRAWS
    if folder is not None:
        draws = min(max(DEFAULT_MAX_BYTES // draw_bytes, _LEAST_ON_DISK), _DRAWS)
        _take_up(chains, Path(folder))
    thin = max((num_steps - chains.adapter.warmup_steps) // draws, 1)
    collector = DrawCollector(chains, 0, thin, max(DEFAULT_MAX_BYTES, 2 * draw_bytes), folder)
    chains.collector = collector
    with (
        seeded(Key(seed, chains.steps, 0).derive(0), device),
        _ModuleRun(chains, progress, max(num_steps - chains.steps, 0)) as run,
    ):
        if (left := chains.adapter.warmup_steps - chains.steps) > 0:
            run.discard(left)
            if folder is not None:
                _save_tuning(chains, Path(folder))
        run.progress.phase = "sampling"
        run.discard(num_steps - chains.steps)
        posterior = run.so_far()
    assert posterior is not None
    warn_of(posterior.problems())
    return posterior


class _ModuleRun(Run):
    chains: ModuleChains

    def so_far(self, problems: Sequence[str] = ()) -> Posterior | None:
        assert self.chains.collector is not None
        self.chains.collector.stop()
        return self.chains.collector.so_far()


def _starts(net: Any, count: int) -> tuple[nn.Module, Sites]:
    """A module of our own, and each chain's values of what may differ between chains."""
    is_shared = isinstance(net, nn.Module)
    first = net if is_shared or not callable(net) else net()
    if not isinstance(first, nn.Module):
        raise TypeError(f"net must be a module or a function that builds one, got {first!r}")
    for name, p in first.named_parameters():
        if nn.parameter.is_lazy(p):
            raise ValueError(f"parameter {name!r} has no shape yet: run net on one batch first")
    if not any(p.requires_grad for p in first.parameters()):
        raise ValueError(NOTHING_TRAINABLE)

    def own(module: nn.Module) -> Sites:
        moving = {n: p for n, p in module.named_parameters() if p.requires_grad or not is_shared}
        return moving | dict(module.named_buffers())

    if next(first.parameters()).is_cpu:
        size = sum(value.nbytes for value in own(first).values())
        require_memory(f"num_chains={count} of this net", (4 * count + 6) * size)
    every = [own(first), *(own(net if is_shared else net()) for _ in range(count - 1))]
    starts = {name: torch.stack([one[name].detach() for one in every]) for name in every[0]}
    # The copy shares the user's parameters, which only ever stand in for ours.
    return copy.deepcopy(first, {id(p): p for p in first.parameters()}), starts


def _by_name(terms: Terms, module: nn.Module) -> dict[str, list[ProxTerm]]:
    params = {name: p for name, p in module.named_parameters() if p.requires_grad}
    given = terms if isinstance(terms, Mapping) else dict.fromkeys(params, term_list(terms))
    if unknown := [name for name in given if name not in params]:
        raise ValueError(f"terms has {unknown[0]!r}, but the trainable parameters are {[*params]}")
    found = {name: term_list(given.get(name)) for name in params}
    for name, p in params.items():
        for term in found[name]:
            require_fit(term, name, as_real(p).shape).follow(p)
    return found


def _save_tuning(chains: ModuleChains, folder: Path) -> None:
    contents = {
        "format": _TUNING_FORMAT,
        "version": _TUNING_VERSION,
        "settings": chains.settings(),
        "tuner": chains.adapter.state_dict(),
        "sites": chains.x | chains.others,
        "curvature": {name: curvature for name, (_, curvature) in chains.state.items()},
    }
    storage.save(folder / _TUNING, storage.plain(contents, "the tuning"))


def _take_up(chains: ModuleChains, folder: Path) -> None:
    """Go on from the last draw, with the steps that warm-up found and a fresh velocity."""
    entries = DrawFolder(folder).entries
    if not (folder / _TUNING).exists():
        if entries:
            raise ValueError(f"folder {folder} holds the draws of another run. Choose another.")
        return
    saved = storage.load(folder / _TUNING, _TUNING_FORMAT, _TUNING_VERSION, "a run's tuning")
    for key, ours in chains.settings().items():
        if saved["settings"][key] != ours:
            raise ValueError(f"folder {folder} holds a run with other {key}. Choose another.")
    chains.adapter = AutoLRAdapter.from_state(saved["tuner"])
    chains.steps = entries[-1].step if entries else chains.adapter.warmup_steps
    sites = saved["sites"] | (read(entries[-1].path)["sites"] if entries else {})
    for name, value in (chains.x | chains.others).items():
        value.copy_(sites[name])
    for name, (velocity, curvature) in chains.state.items():
        curvature.copy_(saved["curvature"][name])
        velocity.copy_(
            normal_like(velocity, Key(chains.seed, chains.steps, -1 - chains.streams[name]))
        )
