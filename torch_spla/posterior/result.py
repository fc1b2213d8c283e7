"""`Posterior`, the result of a run."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..errors import SamplingWarning
from . import diagnostics, display, folder, frames, mixing, storage
from .contents import Contents, Info, Nodes
from .inference_data import inference_data
from .moments import Moments
from .summary import Summary
from .sums import MIN_GROUPS, Statistics

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAX_WARNINGS = 8  # a network can have a problem for each of hundreds of tensors
# A site of at most so many elements, with at least so many stored draws a chain, gets its
# diagnostics from the stored draws even if they are thinned.
_MAX_SMALL_SITE = 256
_MIN_STORED = 20


class Posterior:
    """Draws and their summaries, by site name.

    A posterior comes from a run or from `Posterior.load`. Its constructor is not public.

    Attributes:
        mean: site -> the mean over every draw of the run, whether it was stored or not.
        std: site -> the standard deviation over the same draws.
        num_chains: the number of chains.
        num_draws: the number of stored draws of each chain. They are evenly spaced over the run.
        info: the run's length and settings, as plain values.

    Example:
        >>> import torch
        >>> from torch_spla import sample
        >>> posterior = sample(lambda p: p["x"].square().sum() / 2, {"x": torch.zeros(3)}, seed=0)
        >>> bool((posterior.std["x"] - 1).abs().max() < 0.2)
        True
        >>> posterior.quantile([0.025, 0.975])["x"].shape
        torch.Size([2, 3])
        >>> posterior.problems()
        []
    """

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
        self._ranked: dict[str, mixing.Mixing] = {}  # cache of the rank-based diagnostics
        self.mean = {name: site.mean for name, site in statistics.items()}
        self.std = {name: site.std for name, site in statistics.items()}
        if isinstance(draws, folder.StoredDraws):
            self.num_chains, self.num_draws = draws.num_chains, len(draws.paths)
        else:
            self.num_chains, self.num_draws = next(iter(draws.values())).shape[:2]
        self.info = dict(info)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickles of release 0.1 lack these attributes."""
        vars(self).update({"_nodes": Nodes(), "_run_problems": (), "_ranked": {}} | state)

    def __repr__(self) -> str:
        sites = ", ".join(f"{name}: {list(mean.shape)}" for name, mean in self.mean.items())
        return f"Posterior({sites}; {self.num_chains} chains of {self.num_draws} stored draws)"

    def _repr_html_(self) -> str:
        return display.as_html(contents_of(self), self.problems())

    def plot(self, sites: str | Sequence[str] | None = None, *, column: int = 0) -> "Figure":
        """Plot the posterior.

        A graph's posterior is drawn as a map if its nodes have positions, as a signal with its band
        if the graph is a path, and otherwise with the nodes ranked by mean. Any other posterior
        gets intervals and traces.

        Args:
            sites: a site or sites to show as intervals and traces, also for a graph's posterior.
            column: which column of `y` to show, if a graph has several signals.

        Returns:
            A Matplotlib figure, which `pyplot.show()` shows and its `savefig` writes.

        Raises:
            ValueError: if a site or the column does not exist, or no draw was stored.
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
        """The stored draws, shaped as Pyro's `MCMC.get_samples` gives them.

        Args:
            group_by_chain: keep a leading dimension for the chains.
            num_samples: take at most so many, evenly spaced: in all, or of each chain if grouped.
            parallel: for Pyro's `Predictive(parallel=True)`, which mistakes event dimensions for
                plates. Each site gets a dimension of size 1 for each plate that it lacks.

        Returns:
            Site -> `[draws, ...]`, or `[chains, draws, ...]` if grouped, on the device of `mean`.

        Raises:
            ValueError: if `parallel` is set and the posterior is not from `torch_spla.pyro.sample`.
            TypeError: if a number of draws is passed as `group_by_chain`.
            MemoryError: if the draws are in a folder and do not fit in memory.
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
        """The stored draws one by one, in the order of `get_samples`.

        If the draws are in a folder, only the current one is in memory.

        Yields:
            Site -> one draw, on the CPU.
        """
        for chain in range(self.num_chains):
            for index in range(self.num_draws):
                if isinstance(self._draws, folder.StoredDraws):
                    yield {name: x[chain] for name, x in self._draws.draw(index).items()}
                else:
                    yield {name: x[chain, index] for name, x in self._draws.items()}

    def split_by_graph(self) -> list["Posterior"]:
        """Split the posterior of `trend_filter` on a PyG `Batch`.

        Returns:
            One posterior for each graph. They share this one's memory.

        Raises:
            ValueError: if the posterior is not from a `Batch`.
        """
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

    def to_frame(self, site: str | None = None) -> "pd.DataFrame":
        """A table of means, standard deviations and 95% intervals.

        Args:
            site: the one site to tabulate. By default all are, except in a graph's posterior. That
                has a row for each node id, of x plus the covariates' effect. For counts the row is
                of the rate, with the probability that it exceeds the overall rate.

        Returns:
            A pandas DataFrame with a row for each element or node.

        Raises:
            ValueError: if the site does not exist.
        """
        if site is None and self._nodes:
            return frames.by_node(contents_of(self))
        if site is not None and site not in self.mean:
            raise ValueError(f"site must be one of {list(self.mean)}, got {site!r}")
        return frames.by_element(contents_of(self), [*self.mean] if site is None else [site])

    def to_arviz(self, log_likelihood: Mapping[str, Tensor | np.ndarray] | None = None) -> Any:
        """Convert the stored draws for ArviZ.

        Args:
            log_likelihood: observed site -> `[chains, stored draws, ...]`, as
                `torch_spla.pyro.log_likelihood` gives it, for `arviz.loo` and `arviz.compare`.
                Observations that are 0 in every draw are masked ones, and are left out. The
                rest of their site is then labelled by flat index.

        Returns:
            An `InferenceData` with ArviZ 0.x, or a `DataTree` with 1.x.

        Raises:
            ImportError: if ArviZ is not installed.
            TypeError: if `log_likelihood` is not a dict of arrays.
            ValueError: if one of them holds NaN, or has other chains or draws than the posterior.
        """
        if not isinstance(log_likelihood, Mapping | None):
            kind = type(log_likelihood).__name__
            raise TypeError(f"log_likelihood must be a dict from site to array, got {kind}")
        pointwise = {}
        for name, given in (log_likelihood or {}).items():
            label = f"log_likelihood[{name!r}]"
            values = arguments.real_tensor(label, given).detach().cpu()
            if values.shape[:2] != (self.num_chains, self.num_draws):
                raise ValueError(
                    f"{label} must have shape [{self.num_chains}, {self.num_draws}, ...], the "
                    f"posterior's chains and stored draws, got {list(values.shape)}"
                )
            arguments.require(label, values, ~values.isnan(), "a number")
            pointwise[name] = values.double().numpy()
        draws = {
            name: draws.to(self.mean[name].dtype).numpy() for name, draws in self._draws.items()
        }
        return inference_data(draws, pointwise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior atomically, as a file that `torch.load` opens with its defaults.

        Args:
            path: the file to write or replace.

        Raises:
            OSError: if the file cannot be written.
            TypeError: if `info` holds something other than plain values and tensors.
        """
        storage.write(path, contents_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Posterior":
        """Read a saved posterior.

        Args:
            path: a file that `save` wrote, or the `folder` of a run.

        Returns:
            The posterior, on the CPU. A folder's draws stay on disk until they are used.

        Raises:
            OSError: if the path cannot be opened.
            ValueError: if it holds no posterior, is damaged, or has a newer format.
        """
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
        """Quantiles of the stored draws, over all chains.

        Args:
            q: a level or levels between 0 and 1.

        Returns:
            Site -> a tensor of the site's shape. Several levels add a leading dimension.

        Raises:
            ValueError: if a level is outside [0, 1], or no draw was stored.
        """
        levels = arguments.real_tensor("q", q).cpu()
        arguments.require("q", levels, (levels >= 0) & (levels <= 1), "between 0 and 1")
        if not self.num_draws:
            raise ValueError("the run ended before it stored a draw, so it has no quantiles")
        quantiles = {}
        for name, mean in self.mean.items():
            draws = self._draws[name].to(mean.dtype).numpy()
            values = np.asarray(np.quantile(draws, levels.numpy(), axis=(0, 1)))
            quantiles[name] = torch.from_numpy(values).to(mean)
        return quantiles

    def diagnostics(self) -> dict[str, dict[str, Tensor]]:
        """R-hat, effective sample sizes (ESS) and the bias check of every element.

        `r_hat` is the rank-normalised, folded split R-hat of Vehtari et al. (2021). `ess_bulk`
        (also `ess`) and `ess_tail` are their ESS of the centre and of the 5% and 95% quantiles.
        They equal ArviZ's on the stored draws, and one chain has the R-hat of its halves.

        The exception is a run of 8 or more chains that stored only some of its draws. If a site
        then has over 256 elements, or under 20 stored draws a chain, `r_hat` and `ess_bulk` come
        from the chains' means over all the draws, and `ess_tail` is NaN.

        `bias` is E[(x - mean) * dU/dx] / temperature: the configurational temperature over the
        target's. By Stein's identity it is 1 at the target, so a distance from 1 beyond its
        standard error `bias_error` is discretisation bias from the step size. It is NaN where the
        run could not estimate it, as at temperature 0.

        Returns:
            Site -> the name of a diagnostic -> a tensor of the site's shape.
        """
        by_site = {}
        for name, site in self._statistics.items():
            is_small = site.mean.numel() <= _MAX_SMALL_SITE and self.num_draws >= _MIN_STORED
            mixed = self._mixing(name, from_means=self._prefers_chain_means() and not is_small)
            r_hat, bulk, tail = (values.to(site.mean.device) for values in mixed)
            by_site[name] = {
                "r_hat": r_hat,
                "ess": bulk,
                "ess_bulk": bulk,
                "ess_tail": tail,
                "bias": site.bias,
                "bias_error": site.bias_error,
            }
        return by_site

    def _prefers_chain_means(self) -> bool:
        """Whether the stored draws are thinned, and there are enough chains to use their means."""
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
        """What went wrong in the run, and what the diagnostics show to be wrong.

        Thinning the stored draws does not count against a run. With 8 or more chains, R-hat and ESS
        then come from the chains' means over all the draws. With fewer, stored draws that look
        independent pass, however few they are. The weights of a network are not diagnosed.

        Returns:
            A message for each problem, with its remedy. The list is empty for a sound run.
        """
        problems = list(self._run_problems)
        if not self.info.get("sites_are_judged", True):
            return problems
        exact, from_means = bool(self.info.get("exact")), self._prefers_chain_means()
        is_long = self._draws_seen * self.num_chains >= diagnostics.MIN_ESS
        if not is_long and self.num_draws < mixing.MIN_DRAWS:
            problems.append(
                "there are too few draws for an effective sample size (ESS). Run longer."
            )
        for name, site in self._statistics.items():
            draws, unmixed = self._draws[name], []
            if from_means or not diagnostics.mixes_plainly(draws):
                mixed, allow_for_few = self._mixing(name, from_means), is_long and not from_means
                unmixed = diagnostics.mixing_problems(name, mixed, draws, allow_for_few, exact)
            problems += unmixed
            if not exact:
                problems += diagnostics.bias_problems(
                    name, site.bias, site.bias_error, bool(unmixed)
                )
        return list(dict.fromkeys(problems))

    def summary(self, prob: float = 0.95) -> Summary:
        """Moments, a central interval and diagnostics of every element.

        Args:
            prob: the probability that the interval holds.

        Returns:
            A dict of site -> column -> tensor, which prints as a table.

        Raises:
            ValueError: if `prob` is not between 0 and 1, or no draw was stored.
        """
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
    """Issue a `SamplingWarning` for each of the first few problems."""
    for problem in problems[:_MAX_WARNINGS]:
        warnings.warn(problem, SamplingWarning, stacklevel=stacklevel)
