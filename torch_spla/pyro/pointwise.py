"""`log_likelihood`: the log likelihood of every observation under every stored draw."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..errors import SamplingWarning
from ..kernels.randomness import seeded
from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS
from ..memory import require_memory
from ..posterior.result import Posterior
from .batches import LIMITS
from .model_target import running_models
from .observations import Observations, plate_dims
from .replay import conditional_site_error
from .sites import ModelSites

Starts = dict[str, int]  # the first row of each sub-sampled plate's batch
Mapper = Callable[[Callable[[Sites], Sites]], Callable[[Sites], Sites]]


def log_likelihood(
    model: Callable[..., object], posterior: Posterior, /, *args: object, **kwargs: object
) -> dict[str, Tensor]:
    """The pointwise log likelihood of `model(*args, **kwargs)`, for LOO and model comparison.

    There is a value for each element of an observed site's batch, so a site's event dimensions
    make one observation. A masked observation has the value 0, and `poutine.scale` multiplies the
    value. A sub-sampled plate gives all of its rows, unscaled. Discrete latents that belong to one
    row are summed out. A `pyro.factor` counts as an observed site, and a factor with a term does
    not.

    Args:
        model: A Pyro model.
        posterior: Its posterior, from `torch_spla.pyro.sample`.
        *args: The model's positional arguments. They may hold other data than was fitted.
        **kwargs: The model's keyword arguments.

    Returns:
        Observed site -> `[chains, stored draws, *batch]`, on the CPU.

    Raises:
        TypeError: If `model` is not callable, or `posterior` is not a `Posterior`.
        ValueError: If the posterior's sites are not the model's latents, nothing is observed, or a
            site has no pointwise likelihood, as when its rows share a discrete latent.
        MemoryError: If the result would not fit in memory.

    Example:
        >>> import pyro, pyro.distributions as dist, torch
        >>> from torch_spla.pyro import log_likelihood, sample
        >>> def model(y):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> y = torch.tensor([0.3, -0.5, 1.2])
        >>> posterior = sample(model, y, num_samples=100, num_chains=8, progress=False)
        >>> log_likelihood(model, posterior, y)["y"].shape
        torch.Size([8, 100, 3])
    """
    if not callable(model):
        raise TypeError(f"model must be callable, got {model!r}")
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")
    if not posterior.num_draws:
        raise ValueError("posterior has no stored draws, as its run ended before the first")
    draws = {name: x.to(posterior.mean[name]) for name, x in posterior.get_samples().items()}
    with seeded(0, next(iter(draws.values())).device), running_models():
        with warnings.catch_warnings():  # `sample` has given them
            warnings.simplefilter("ignore", SamplingWarning)
            structure = ModelSites(functools.partial(model, *args, **kwargs))
        _check_latents(structure, draws)
        with torch.no_grad():
            values = _Evaluator(structure, draws).evaluate()
    shape = (posterior.num_chains, posterior.num_draws)
    return {name: value.unflatten(0, shape) for name, value in values.items()}


def _check_latents(structure: ModelSites, draws: Sites) -> None:
    for name in structure.branches[0]:
        raise ValueError(
            f"the site {name!r} is enumerated in sequence, so the model has no pointwise "
            'likelihood. Mark it {"enumerate": "parallel"}, or sum it out in the model.'
        )
    for name, free in structure.start.items():
        if name not in draws:
            raise ValueError(
                f"posterior has no draws of the model's latent site {name!r}. If that site is "
                "observed, pass its data after the posterior."
            )
        shape = (structure.transforms[name](free) if name in structure.transforms else free).shape
        if draws[name].shape[1:] != shape:
            raise ValueError(
                f"the site {name!r} has shape {list(draws[name].shape[1:])} in posterior, and "
                f"{list(shape)} in the model"
            )
    if extra := draws.keys() - structure.start.keys():
        raise ValueError(f"posterior has the site {min(extra)!r}, which is no latent of the model")


def _in_turn(function: Callable[[Sites], Sites]) -> Callable[[Sites], Sites]:
    """Like `vmap`, by a loop."""

    def mapped(x: Sites) -> Sites:
        results = [
            function(dict(zip(x, row, strict=True))) for row in zip(*x.values(), strict=True)
        ]
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}

    return mapped


class _Evaluator:
    """Runs a model on blocks of draws and of rows, each small enough for one vectorised run."""

    def __init__(self, structure: ModelSites, draws: Sites) -> None:
        self._structure, self._draws = structure, draws
        self._count = len(next(iter(draws.values())))
        self._first_draw = {name: x[0] for name, x in draws.items()}
        self._first = Observations(structure, self._first_draw | structure.batches)
        if not self._first.observed:
            raise ValueError("the model has no observed site. Pass its data after the posterior.")
        # How to map over draws and over batches. A pair is dropped once the model fails under it.
        vmap: Mapper = torch.func.vmap
        self._maps: list[tuple[Mapper, Mapper]] = [
            (vmap, vmap),
            (vmap, _in_turn),
            (_in_turn, _in_turn),
        ]

    def evaluate(self) -> Sites:
        """Label -> `[draws, *batch]`."""
        like = {name: self._like(name) for name in self._first.observed}
        require_memory("the log likelihood", self._count * sum(x.nbytes for x in like.values()))
        out = {n: x.new_empty(self._count, *x.shape, device="cpu") for n, x in like.items()}
        by_plates: dict[frozenset[str], list[str]] = {}
        for name in out:
            by_plates.setdefault(frozenset(self._subsampled_dims(name)), []).append(name)
        for plates, names in by_plates.items():
            for draws, batches in self._blocks(sorted(plates)):
                for name, block in self._run_block(names, draws, batches).items():
                    for starts, part in zip(batches, block.cpu().unbind(1), strict=True):
                        place = out[name][draws]
                        for plate, dim in self._subsampled_dims(name).items():
                            place = place.narrow(dim, starts[plate], part.shape[dim])
                        place.copy_(part)
        return {self._first.label(name): value for name, value in out.items()}

    def _subsampled_dims(self, name: str) -> dict[str, int]:
        dims = plate_dims(self._first.sites[name])
        return {plate: dim for plate, dim in dims.items() if plate in self._structure.subsampled}

    @functools.cached_property
    def _rerun(self) -> Observations:
        """The first run again, which differs only if the model is random."""
        return Observations(self._structure, self._first_draw | self._structure.batches)

    def _like(self, name: str) -> Tensor:
        """A meta tensor like one draw's result, for a site that is a function of the draw."""
        structure, dims = self._structure, self._subsampled_dims(name)
        value, again = self._first.pointwise(name), self._rerun
        if moved := {
            plate: (structure.batches[plate] + 1) % structure.subsampled[plate].size
            for plate in structure.subsampled.keys() - dims.keys()
        }:
            again = Observations(structure, self._first_draw | structure.batches | moved)
        if not torch.allclose(value, again.pointwise(name), atol=1e-5, equal_nan=True):
            raise ValueError(
                f"the likelihood of {name!r} differs between runs at the same draw. The model is "
                "random, or uses the rows of a sub-sampled plate outside that plate."
            )
        shape = list(value.shape)
        for plate, dim in dims.items():
            shape[dim] = structure.subsampled[plate].size
        return value.new_empty(shape, device="meta")

    def _blocks(self, plates: Sequence[str]) -> Iterator[tuple[slice, list[Starts]]]:
        """Draws and batches that cover all rows. A plate's last batch overlaps the one before."""
        sizes = [self._structure.subsampled[plate] for plate in plates]
        starts = [[*range(0, size - batch, batch), size - batch] for size, batch in sizes]
        elements = max(
            math.prod(site["fn"].batch_shape) * max(1, math.prod(site["fn"].event_shape))
            for site in self._first.density_sites().values()
        )
        runs = max(1, LIMITS.rows_times_chains // max(1, elements))
        num_draws = min(runs, LIMITS.chains)
        remaining = (dict(zip(plates, at, strict=True)) for at in itertools.product(*starts))
        while batches := list(itertools.islice(remaining, runs // num_draws)):
            for first in range(0, self._count, num_draws):
                yield slice(first, first + num_draws), batches

    def _run_block(self, names: Sequence[str], draws: slice, batches: Sequence[Starts]) -> Sites:
        """Site -> `[draws, batches, *batch]`."""
        structure = self._structure
        rows = {}
        for plate in batches[0]:
            index = structure.batches[plate]
            starts = index.new_tensor([at[plate] for at in batches])
            rows[plate] = starts[:, None] + torch.arange(len(index), device=index.device)

        def run(draw: Sites, batch: Sites) -> Sites:
            found = Observations(structure, structure.batches | batch | draw)
            if changed := set(found.observed) ^ set(self._first.observed):
                raise conditional_site_error(min(changed))
            return {name: found.pointwise(name) for name in names}

        def on_batches(draw: Sites) -> Sites:
            if not rows:
                return {name: value[None] for name, value in run(draw, {}).items()}
            return self._maps[0][1](functools.partial(run, draw))(rows)

        while True:
            try:
                return self._maps[0][0](on_batches)({n: x[draws] for n, x in self._draws.items()})
            except (*REFUSALS, TypeError, IndexError):  # it needs plain numbers, or branches
                if len(self._maps) == 1:
                    raise
                del self._maps[0]
