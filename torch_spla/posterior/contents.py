"""The record of everything that a `Posterior` holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

from torch import Tensor

from .sums import Statistics

Info = Mapping[str, Any]  # a run's length and settings, as plain values of any type


class Outlines(TypedDict):
    """The polygons of a map, as rings of points."""

    points: Tensor  # [points, 2], ring after ring
    lengths: Tensor  # the number of points in each ring
    owners: Tensor  # the node that each ring belongs to
    degrees: bool  # whether the points are longitudes and latitudes


class Nodes(TypedDict, total=False):
    """What `trend_filter` records of a graph's nodes, for tables and plots.

    It is a dict because it is saved as it is: see docs/formats.md.
    """

    likelihood: str
    y: Tensor
    sizes: Tensor  # exposures or numbers of trials
    covariates: Tensor
    coordinates: Tensor
    is_path: bool
    names: dict[str, list[object]]  # the column labels of "y" and "covariates"
    ids: list[object]
    outlines: Outlines


class Contents(NamedTuple):
    """The arguments of `Posterior`, in order.

    `result.contents_of` takes a posterior apart, and `Posterior(*contents)` builds one. To change
    a posterior, build another from `contents._replace(...)`.
    """

    draws: Mapping[str, Tensor]  # site -> [chains, stored draws, ...], on the CPU
    statistics: Mapping[str, Statistics]
    draws_seen: int  # of each chain, stored or not
    info: Info
    run_problems: Sequence[str]  # what only the run could see, such as divergences
    nodes: Nodes  # empty unless the posterior is from `trend_filter`
