"""Several signals on one graph. Each column of `y` is a model of its own."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch.distributions import Distribution

from .. import arguments
from ..inputs.graphs import Graph
from ..posterior.result import Posterior, contents_of
from ..posterior.sums import Statistics
from ..run.options import is_auto
from .scales import is_prior
from .signal_data import SignalData


def _of_columns(name: str, value: Any, nodes: int, count: int, graphs: int) -> list[Any]:
    """One value of the argument `name` for each of the `count` columns."""
    if is_prior(value) and value.batch_shape == (count,):
        return [_one_prior(value, column) for column in range(count)]
    if value is None or isinstance(value, str) or is_prior(value):
        return [value] * count
    if isinstance(value, list | tuple) and any(is_prior(v) or is_auto(v) for v in value):
        if len(value) != count:
            raise ValueError(f"{name} has {len(value)} entries, but y has {count} columns")
        return list(value)
    values = arguments.real_tensor(name, value)
    if values.shape == (count,) and count in (graphs, None if name == "lam" else nodes):
        raise ValueError(
            f"{name} has {count} values, which could be for the columns of y or for its rows or "
            f"graphs. Give it the shape [1, {count}] or [{count}, 1]."
        )
    is_by_column = values.dim() in (1, 2) and values.shape[-1] == count
    return list(values.unbind(-1)) if is_by_column else [values] * count


def _one_prior(prior: Distribution, column: int) -> Distribution:
    """One entry of a batch of priors. `Distribution` has no indexing of its own."""
    entry = copy.copy(prior)
    for name, part in vars(prior).items():
        if isinstance(part, Distribution):
            vars(entry)[name] = _one_prior(part, column)
        elif isinstance(part, torch.Tensor) and part.dim():
            vars(entry)[name] = part[column]
    vars(entry)["_batch_shape"] = torch.Size()
    return entry


def split_columns(graph: Graph, data: SignalData) -> list[SignalData] | None:
    """The data of each column of `y`, or None if `y` is one signal. All share the covariates."""
    values = arguments.real_tensor("y", data.y)
    if values.dim() != 2 or values.shape[1] < 2:
        return None
    nodes, count, graphs = len(values), values.shape[1], len(graph.sizes or ())
    split = {
        name: _of_columns(name, getattr(data, name), nodes, count, graphs)
        for name in ("sigma", "lam", "exposure", "trials")
    }
    return [
        data._replace(y=column, **{name: parts[index] for name, parts in split.items()})
        for index, column in enumerate(values.unbind(1))
    ]


def stack_columns(parts: Sequence[Posterior]) -> Posterior:
    """One posterior whose sites end in a dimension for the columns."""
    kept = min(part.num_draws for part in parts)
    contents = [contents_of(part) for part in parts]
    draws, statistics = {}, {}
    for name in parts[0].mean:
        evenly = [torch.linspace(0, part.num_draws - 1, kept).round().long() for part in parts]
        stored = zip((part.draws[name] for part in contents), evenly, strict=True)
        draws[name] = torch.stack([values[:, slots] for values, slots in stored], -1)
        fields = zip(*(part.statistics[name] for part in contents), strict=True)
        statistics[name] = Statistics(*(torch.stack(field, -1) for field in fields))
    info = dict(parts[0].info)
    info |= {key: sum(part.info[key] for part in parts) for key in ("steps", "warmup_steps")}
    info |= {key: [part.info[key] for part in parts] for key in ("lam", "sigma") if key in info}
    intervals = [part.info.get("intervals", {}) for part in parts]
    if names := {name for column in intervals for name in column}:
        info["intervals"] = {name: [column.get(name) for column in intervals] for name in names}
    problems = [
        f"in column {column} of y: {problem}"
        for column, part in enumerate(contents)
        for problem in part.run_problems
    ]
    return Posterior(draws, statistics, min(p.draws_seen for p in contents), info, problems)
