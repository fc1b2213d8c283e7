"""The likelihoods of `trend_filter`, each with its checks, density, gradient, curvature and link.

To add one, subclass `CountLikelihood` and list it in `LIKELIHOODS`. Then add its gradient to
`kernels/cpu/loops/likelihoods.py` and `kernels/triton/programs/likelihoods.py`. The torch backend
calls the class itself. The command's choices and the fitted rates follow from `LIKELIHOODS`.

A node's negative log-likelihood is a function of `distance = eta - anchor`, where eta is the linear
predictor, and of two numbers, `size` and `counts`. Each class says what these three hold.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit
from torch import Tensor

from . import arguments
from .errors import DataError, ImproperPosteriorError

MAX_EXPONENT = 60.0  # the gradients clip `distance` to this, so that exp is finite in float32
_PSEUDO_COUNT = 0.5  # added to counts, so that zero has a logarithm
_IMPROPER = (
    "{{argument}} is {} at node {{node}} and at every node connected to it, so that component has "
    "no proper posterior. {}"
)
_JOIN = "Join it to the rest of the graph by an edge, or leave its nodes out."


class NodeData(NamedTuple):
    """What the kernels need of the data. Each array has one entry for each node."""

    likelihood: "Likelihood"
    anchor: np.ndarray
    size: np.ndarray
    counts: np.ndarray


class Observations(NamedTuple):
    """Checked data, centred on each connected component. Users see `offset + x`.

    `y` and `precision` are the mean and precision of a Gaussian approximation to the likelihood.
    """

    data: NodeData
    offset: np.ndarray
    y: np.ndarray
    precision: np.ndarray
    free_side: np.ndarray | None = None  # -1 where the data allow any low x, and 1 any high one


class Likelihood(ABC):
    """The distribution of a node's observation, given its linear predictor."""

    name: ClassVar[str]  # the value of `likelihood=`, which is also stored in saved posteriors
    argument: ClassVar[str]  # the keyword of `trend_filter` that goes with it
    is_gaussian: ClassVar[bool] = False  # if so, it has a sigma and a constant curvature

    @abstractmethod
    def negative_log_density(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        """Each node's negative log-likelihood, up to a constant."""

    @abstractmethod
    def gradient(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        """The derivative of `negative_log_density` with respect to `distance`."""

    @abstractmethod
    def curvature(self, distance: np.ndarray, size: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The second derivative. It is used in warm-up, on the host."""

    @abstractmethod
    def link(self, mean: np.ndarray | float) -> np.ndarray:
        """The linear predictor that gives this mean or rate."""

    @abstractmethod
    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        """The mean or rate at this linear predictor."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"  # ranks compare reprs, so it must hold no address


class GaussianLikelihood(Likelihood):
    """y ~ Normal(eta, sigma). `anchor` is y, `size` is its precision, and `counts` is unused."""

    name, argument, is_gaussian = "gaussian", "sigma", True

    def centred(self, values: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's mean, and the values minus it, with 0 where they are unobserved."""
        observed = ~np.isnan(values)
        filled = np.where(observed, values, 0)
        offset = _component_sums(roots, filled) / _count_observed(roots, observed)
        return offset, np.where(observed, filled - offset, 0)

    def observe(self, offset: np.ndarray, y: np.ndarray, precision: np.ndarray) -> Observations:
        """The observations, from values that are already centred and scaled."""
        return Observations(NodeData(self, y, precision, np.zeros(len(y))), offset, y, precision)

    def negative_log_density(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return size * distance.square() / 2

    def gradient(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return distance * size

    def curvature(self, distance: np.ndarray, size: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return size

    def link(self, mean: np.ndarray | float) -> np.ndarray:
        return np.asarray(mean)

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return predictor


class CountLikelihood(Likelihood):
    """A likelihood of counts. `argument` names each node's size: its exposure or its trials."""

    def observe(
        self, values: np.ndarray, given_sizes: ArrayLike | None, roots: np.ndarray
    ) -> Observations:
        """Check and centre the data. `roots` labels each node's connected component.

        A node whose value is NaN, or whose size is 0, is unobserved.
        """
        counts = np.nan_to_num(values)
        _require("y", counts, (counts >= 0) & (counts % 1 == 0), "a count: a whole number from 0")
        sizes = _sizes(self.argument, given_sizes, values)
        self.check(counts, sizes, are_sizes_given=given_sizes is not None)
        _count_observed(roots, sizes > 0)
        cases, total = _component_sums(roots, counts), _component_sums(roots, sizes)
        _require_nonzero(cases, "0 or missing", _JOIN)
        return self.centre(counts, sizes, cases, total)

    @abstractmethod
    def check(self, counts: np.ndarray, sizes: np.ndarray, are_sizes_given: bool) -> None:
        """Raise `DataError` if a count is impossible at its size."""

    @abstractmethod
    def centre(
        self, counts: np.ndarray, sizes: np.ndarray, cases: np.ndarray, total: np.ndarray
    ) -> Observations:
        """Centre x on `cases / total`, the overall rate of each node's component."""


class PoissonLikelihood(CountLikelihood):
    """y ~ Poisson(exposure * exp(eta)). The mean is `size * exp(distance)`.

    `anchor` is near the node's own log rate, so that large counts lose no digits in float32.
    """

    name, argument = "poisson", "exposure"

    def check(self, counts: np.ndarray, sizes: np.ndarray, are_sizes_given: bool) -> None:
        _require("exposure", sizes, (sizes > 0) | (counts == 0), "above 0 where there are cases")

    def centre(
        self, counts: np.ndarray, sizes: np.ndarray, cases: np.ndarray, total: np.ndarray
    ) -> Observations:
        observed, padded, expected = sizes > 0, counts + _PSEUDO_COUNT, sizes * cases / total
        anchor = np.log(padded / np.where(observed, expected, _PSEUDO_COUNT))
        return Observations(
            NodeData(self, anchor, observed * padded, counts),
            offset=np.log(cases / total),
            y=np.log(padded / (expected + _PSEUDO_COUNT)),
            precision=counts + np.minimum(expected, _PSEUDO_COUNT),
            free_side=np.where(observed & (counts == 0), -1, 0),
        )

    def negative_log_density(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return size * distance.expm1() - counts * distance

    def gradient(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return distance.clamp(-MAX_EXPONENT, MAX_EXPONENT).exp_() * size - counts

    def curvature(self, distance: np.ndarray, size: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return size * np.exp(np.minimum(distance, MAX_EXPONENT / 2))

    def link(self, mean: np.ndarray | float) -> np.ndarray:
        return np.log(mean)

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)


class BinomialLikelihood(CountLikelihood):
    """y ~ Binomial(trials, logits=eta). `distance` is the logit, and `size` is the trials."""

    name, argument = "binomial", "trials"

    def check(self, counts: np.ndarray, sizes: np.ndarray, are_sizes_given: bool) -> None:
        _require("trials", sizes, sizes % 1 == 0, "a whole number")
        limit = "at most its trials" + ("" if are_sizes_given else ", which are 1 unless given")
        _require("y", counts, counts <= sizes, limit)

    def centre(
        self, counts: np.ndarray, sizes: np.ndarray, cases: np.ndarray, total: np.ndarray
    ) -> Observations:
        _require_nonzero(total - cases, "equal to its trials, or missing,", _JOIN)
        observed, offset = sizes > 0, np.log(cases / (total - cases))
        # Extra trials at the component's rate keep each node's proportion away from 0 and 1.
        pseudo_trials = _PSEUDO_COUNT * total / np.minimum(cases, total - cases)
        proportion = (counts + pseudo_trials * cases / total) / (sizes + pseudo_trials)
        free_side = np.where(observed & (counts == 0), -1, 0)
        free_side[observed & (counts == sizes)] = 1
        return Observations(
            NodeData(self, -offset, sizes, counts),
            offset,
            y=np.log(proportion / (1 - proportion)) - offset,
            precision=sizes * proportion * (1 - proportion),
            free_side=free_side,
        )

    def negative_log_density(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return size * distance.logaddexp(distance.new_zeros(())) - counts * distance

    def gradient(self, distance: Tensor, size: Tensor, counts: Tensor) -> Tensor:
        return distance.clamp(-MAX_EXPONENT, MAX_EXPONENT).sigmoid_() * size - counts

    def curvature(self, distance: np.ndarray, size: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return size * expit(distance) * expit(-distance)

    def link(self, mean: np.ndarray | float) -> np.ndarray:
        return logit(mean)

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return expit(predictor)


GAUSSIAN = GaussianLikelihood()
LIKELIHOODS: dict[str, Likelihood] = {
    likelihood.name: likelihood
    for likelihood in (GAUSSIAN, PoissonLikelihood(), BinomialLikelihood())
}


def likelihood_named(name: object) -> Likelihood:
    """The entry of `LIKELIHOODS`. Raises `ValueError` if there is none."""
    if not isinstance(name, str) or name not in LIKELIHOODS:
        raise ValueError(f"likelihood must be one of {list(LIKELIHOODS)}, got {name!r}")
    return LIKELIHOODS[name]


def likelihoods_taking(argument: str) -> list[str]:
    """The names of the likelihoods that this keyword of `trend_filter` goes with."""
    return [name for name, likelihood in LIKELIHOODS.items() if likelihood.argument == argument]


def check_arguments(likelihood: Likelihood, **given: object) -> None:
    """Refuse the arguments of other likelihoods. `given` has None for each that was left out."""
    for argument, value in given.items():
        if value is not None and argument != likelihood.argument:
            owners = " or ".join(map(repr, likelihoods_taking(argument)))
            raise ValueError(
                f"{argument} belongs to likelihood={owners}, but likelihood is {likelihood.name!r}"
            )


def _require(name: str, values: np.ndarray, holds: np.ndarray, condition: str) -> None:
    if not holds.all():
        node = int(holds.argmin())
        message = f"{{argument}} must be {condition}, got {values[node]:.15g} at node {{node}}"
        raise DataError(message, name, node)


def _component_sums(roots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each node, the sum of `values` over its connected component."""
    return np.bincount(roots, values, len(roots))[roots]


def _require_nonzero(sums: np.ndarray, what: str, remedy: str) -> None:
    if not sums.all():
        raise ImproperPosteriorError(_IMPROPER.format(what, remedy), "y", int(sums.argmin()))


def _count_observed(roots: np.ndarray, observed: np.ndarray) -> np.ndarray:
    counts = _component_sums(roots, observed)
    _require_nonzero(counts, "missing (NaN)", "Give one of its nodes a value, or leave them out.")
    return counts


def _sizes(name: str, given: ArrayLike | None, counts: np.ndarray) -> np.ndarray:
    """The exposure or the trials of each node, and 0 where it is unobserved."""
    sizes = arguments.real_tensor(name, 1.0 if given is None else given).detach().cpu().double()
    if sizes.numel() != 1 and sizes.shape not in ((len(counts),), (len(counts), 1)):
        raise ValueError(
            f"{name} must be one value or one for each of {len(counts)} nodes, "
            f"got shape {list(sizes.shape)}"
        )
    values = np.where(np.isnan(counts), 0, sizes.numpy().reshape(-1))
    _require(name, values, np.isfinite(values) & (values >= 0), "finite and at least 0")
    return values
