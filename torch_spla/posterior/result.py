"""The result of a run."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..errors import SamplingWarning
from . import diagnostics, display, folder, frames, mixing, storage
from .contents import Contents, Info, Nodes
from .moments import Moments
from .summary import Summary
from .sums import MIN_GROUPS, Statistics

_MAX_WARNINGS = 8  # a network can have a problem for each of hundreds of tensors
_MAX_SMALL_SITE = 256  # elements
_MIN_STORED = 20  # draws of each chain, for a thinned store to speak for the run


class Posterior:
    """Draws and their summaries, by site name.

    Attributes:
        mean, std: over every draw of the run, whether it was stored or not.
        num_chains, num_draws: the stored draws are `num_draws` from each chain, evenly spaced.
        info: the run's length and settings, as plain values.
    """

    # Defaults for pickles of release 0.1, which lack these two.
    _nodes: Nodes = Nodes()
    _run_problems: tuple[str, ...] = ()

    def __init__(
        self,
        draws: Mapping[str, Tensor],
        statistics: Mapping[str, Statistics],
        draws_seen: int,
        info: Info,
        run_problems: Sequence[str] = (),
        nodes: Nodes | None = None,
    ) -> None:
        """Not public: posteriors come from a run or from `load`. See `Contents`."""
        self._nodes = nodes.copy() if nodes else Nodes()
        self._run_problems = tuple(run_problems)
        self._draws, self._statistics, self._draws_seen = draws, dict(statistics), draws_seen
        self._ranked: dict[str, mixing.Mixing] = {}
        self.mean = {name: site.mean for name, site in statistics.items()}
        self.std = {name: site.std for name, site in statistics.items()}
        if isinstance(draws, folder.StoredDraws):
            self.num_chains, self.num_draws = draws.num_chains, len(draws.paths)
        else:
            self.num_chains, self.num_draws = next(iter(draws.values())).shape[:2]
        self.info = dict(info)

    def __repr__(self) -> str:
        sites = ", ".join(f"{name}: {list(mean.shape)}" for name, mean in self.mean.items())
        return f"Posterior({sites}; {self.num_chains} chains of {self.num_draws} stored draws)"

    def _repr_html_(self) -> str:
        return display.as_html(contents_of(self), self.problems())

    def plot(self, sites: str | Sequence[str] | None = None, *, column: int = 0) -> Any:
        """A Matplotlib figure, which `pyplot.show()` shows and its `savefig` writes.

        A graph's posterior is a map if its nodes have places, a signal with its band if it is a
        path, and else ranked; `column` picks one of several signals. Any other posterior, or the
        `sites` that you name, get intervals and traces.
        """
        names = None if sites is None else [sites] if isinstance(sites, str) else list(sites)
        if unknown := [name for name in names or () if name not in self.mean]:
            raise ValueError(f"sites must be among {list(self.mean)}, got {unknown[0]!r}")
        column = arguments.count("column", column, 0)
        if not self.num_draws:
            raise ValueError("the run ended before it stored a draw, so there is nothing to plot")
        return display.plot(contents_of(self), names, column)

    def get_samples(
        self,
        group_by_chain: bool = False,
        *,
        num_samples: int | None = None,
        parallel: bool = False,
    ) -> dict[str, Tensor]:
        """The stored draws, `[draws, ...]` or `[chains, draws, ...]`, as Pyro's MCMC gives them.

        `num_samples` takes at most so many, evenly spaced: in all, or of each chain if grouped.
        `parallel=True` is for `Predictive(parallel=True)`, which mistakes event dimensions for
        plates: it gives each site of a Pyro model a dimension of size 1 for each plate it lacks.
        """
        if parallel and "missing_plates" not in self.info:
            raise ValueError("parallel=True needs a posterior from torch_spla.pyro.sample")
        if isinstance(group_by_chain, int) and group_by_chain > 1:
            raise TypeError(f"for fewer draws, write get_samples(num_samples={group_by_chain})")
        count = self.num_draws * (1 if group_by_chain else self.num_chains)
        wanted = count if num_samples is None else arguments.count("num_samples", num_samples)
        samples = {}
        for name, draws in self._draws.items():
            ones = [1] * self.info["missing_plates"][name] if parallel else []
            shaped = draws.reshape(*draws.shape[:2], *ones, *draws.shape[2:])
            shaped = shaped if group_by_chain else shaped.flatten(0, 1)
            if wanted < count:
                picks = torch.arange(wanted, device="cpu") * count // wanted
                shaped = shaped.index_select(int(group_by_chain), picks)
            samples[name] = shaped.to(self.mean[name].device)
        return samples

    def iter_samples(self) -> Iterator[dict[str, Tensor]]:
        """The stored draws one by one, in the order of `get_samples`, on the CPU.

        From a folder, only the present one is in memory.
        """
        for chain in range(self.num_chains):
            for index in range(self.num_draws):
                if isinstance(self._draws, folder.StoredDraws):
                    yield {name: x[chain] for name, x in self._draws.draw(index).items()}
                else:
                    yield {name: x[chain, index] for name, x in self._draws.items()}

    def split_by_graph(self) -> list["Posterior"]:
        """For `trend_filter` on a `Batch`: each graph's posterior, sharing this one's memory."""
        if "graph_sizes" not in self.info:
            raise ValueError("this posterior is not that of trend_filter on a PyG Batch")
        info = dict(self.info)
        sizes, parts = info.pop("graph_sizes"), []
        count = self.mean["x"].numel() // sum(sizes)
        for graph, end in enumerate(np.cumsum(sizes).tolist()):
            rows, lams = slice(end - sizes[graph], end), info["lam"]
            lams = [v[graph] if isinstance(v, list) else v for v in (lams if count > 1 else [lams])]
            draws = {**self._draws, "x": self._draws["x"][:, :, rows]}
            sites = self._statistics | {"x": Statistics(*(v[rows] for v in self._statistics["x"]))}
            nodes = self._nodes.copy()
            for key in ("y", "sizes", "covariates", "coordinates"):
                if key in nodes and nodes[key].shape[:1] == (sum(sizes),):
                    nodes[key] = nodes[key][rows]
            own = info | {"lam": lams if count > 1 else lams[0]}
            parts.append(Posterior(draws, sites, self._draws_seen, own, self._run_problems, nodes))
        return parts

    def to_frame(self, site: str | None = None) -> Any:
        """A pandas DataFrame of means, sds and 95% intervals, with a row for each element.

        By default a graph's has a row for each id, of x plus the covariates' part. For counts that
        is the rate, with the probability that it exceeds the overall rate.
        """
        if site is None and self._nodes:
            return frames.by_node(contents_of(self))
        if site is not None and site not in self.mean:
            raise ValueError(f"site must be one of {list(self.mean)}, got {site!r}")
        return frames.by_element(contents_of(self), [*self.mean] if site is None else [site])

    def to_arviz(self) -> Any:
        """The stored draws as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x)."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        draws = {
            name: draws.to(self.mean[name].dtype).numpy() for name, draws in self._draws.items()
        }
        with warnings.catch_warnings():  # it takes many short chains for a transposed array
            warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension to be longer")
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=draws)
            return arviz.from_dict({"posterior": draws})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior atomically, as a file that `torch.load` opens with its defaults."""
        storage.write(path, contents_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """Read what `save` wrote, onto the CPU; or open the `folder` of a run."""
        if not os.path.isdir(path):
            return cls(*storage.read(path))
        draws = folder.DrawFolder(path).stored()
        moments = {name: Moments(x) for name, x in draws.draw(0).items()}
        for index in range(len(draws.paths)):
            for name, x in draws.draw(index, verify=True).items():
                moments[name].add_draw(x)
        last = folder.read(draws.paths[-1])
        statistics = {name: site.statistics() for name, site in moments.items()}
        return cls(draws, statistics, len(draws.paths), last["info"], last["run_problems"])

    def quantile(self, q: float | Sequence[float] | Tensor) -> dict[str, Tensor]:
        """Quantiles of the stored draws. Several `q` add a leading dimension."""
        levels = arguments.real_tensor("q", q).cpu()
        arguments.require("q", levels, (levels >= 0) & (levels <= 1), "between 0 and 1")
        if not self.num_draws:
            raise ValueError("the run ended before it stored a draw, so it has no quantiles")
        found = {}
        for name, mean in self.mean.items():
            draws = self._draws[name].to(mean.dtype).numpy()
            values = np.asarray(np.quantile(draws, levels.numpy(), axis=(0, 1)))
            found[name] = torch.from_numpy(values).to(mean)
        return found

    def diagnostics(self) -> dict[str, dict[str, Tensor]]:
        """For each site, tensors of its shape.

        `r_hat` is the rank-normalised, folded split R-hat. `ess_bulk` (also `ess`) and `ess_tail`
        are the effective sample sizes of the centre and of the 5% and 95% quantiles. They equal
        ArviZ's on the stored draws, and one chain has the R-hat of its halves.

        The exception is a run of 8 or more chains that stored only some of its draws. If a site
        then has over 256 elements, or under 20 stored draws a chain, `r_hat` and `ess_bulk` come
        from the chains' means over all the draws, and `ess_tail` is NaN.

        `bias` is E[(x - mean) * dU/dx] / temperature. It is 1 at the target, so its distance from
        1, beyond its standard error `bias_error`, is the step size's doing. It is NaN where the
        run could not tell it, as at temperature 0.
        """
        found = {}
        for name, site in self._statistics.items():
            is_small = site.mean.numel() <= _MAX_SMALL_SITE and self.num_draws >= _MIN_STORED
            mixed = self._mixing(name, from_means=self._means_tell_more() and not is_small)
            r_hat, bulk, tail = (values.to(site.mean.device) for values in mixed)
            found[name] = {
                "r_hat": r_hat,
                "ess": bulk,
                "ess_bulk": bulk,
                "ess_tail": tail,
                "bias": site.bias,
                "bias_error": site.bias_error,
            }
        return found

    def _means_tell_more(self) -> bool:
        return self.num_chains >= MIN_GROUPS and self.num_draws < self._draws_seen

    def _mixing(self, name: str, from_means: bool) -> mixing.Mixing:
        if from_means:
            error, total = self._statistics[name].mean_error, self.num_chains * self._draws_seen
            r_hat, ess = diagnostics.from_chain_means(error, self.num_chains, total)
            return mixing.Mixing(r_hat, ess, torch.full_like(ess, torch.nan))
        if name not in self._ranked:
            self._ranked[name] = mixing.from_draws(self._draws[name])
        return self._ranked[name]

    def problems(self) -> list[str]:
        """What the run and then the diagnostics found wrong, with remedies. Empty if sound.

        A thinned store is not held against a run. With 8 or more chains, R-hat and ESS are then
        judged from the chains' means over all the draws. With fewer, stored draws that look
        independent pass, however few they are. The weights of a network are not judged at all.
        """
        found = list(self._run_problems)
        if not self.info.get("sites_are_judged", True):
            return found
        exact, from_means = bool(self.info.get("exact")), self._means_tell_more()
        is_long = self._draws_seen * self.num_chains >= diagnostics.MIN_ESS
        if not is_long and self.num_draws < mixing.MIN_DRAWS:
            found.append("there are too few draws for an effective sample size (ESS). Run longer.")
        for name, site in self._statistics.items():
            mixed, draws = self._mixing(name, from_means), self._draws[name]
            slow = diagnostics.mixing_problems(
                name, mixed, draws, is_long and not from_means, exact
            )
            found += slow
            if not exact:
                found += diagnostics.bias_problems(name, site.bias, site.bias_error, bool(slow))
        return list(dict.fromkeys(found))

    def summary(self, prob: float = 0.95) -> Summary:
        """Moments, a central interval and diagnostics by site. It prints as a table."""
        if not 0 < arguments.number("prob", prob) < 1:
            raise ValueError(f"prob must be between 0 and 1, got {prob}")
        quantiles = self.quantile([(1 - prob) / 2, 0.5, (1 + prob) / 2])
        labels = (f"{50 * (1 - prob):.3g}%", "median", f"{50 * (1 + prob):.4g}%")
        return Summary(
            {
                name: {
                    "mean": self.mean[name],
                    "std": self.std[name],
                    **dict(zip(labels, quantiles[name], strict=True)),
                    **{key: site[key] for key in ("ess", "ess_tail", "r_hat", "bias")},
                }
                for name, site in self.diagnostics().items()
            }
        )


def contents_of(posterior: Posterior) -> Contents:
    """Take a posterior apart, for the rest of the package. The tensors are shared, not copied."""
    return Contents(
        posterior._draws,
        posterior._statistics,
        posterior._draws_seen,
        posterior.info,
        posterior._run_problems,
        posterior._nodes,
    )


def warn_of(problems: Sequence[str], stacklevel: int = 3) -> None:
    """One warning for each of the first few problems, in its own words."""
    for problem in problems[:_MAX_WARNINGS]:
        warnings.warn(problem, SamplingWarning, stacklevel=stacklevel)
