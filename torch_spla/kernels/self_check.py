"""Checks a backend against plain torch, on a small problem without noise."""

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import LIKELIHOODS, NodeData
from .cpu.topology import list_neighbours, neighbour_lists
from .interface import Backend
from .operands import Edges, Rule, Shrinkage
from .randomness import Key
from .torch import BACKEND as TORCH
from .torch.edges import degrees, parallel_
from .trend import Plan, TrendKernel

_NODES = 101
_KEY = Key(0, 0, 0)


def _results(backend: Backend, device: torch.device) -> list[Tensor]:
    """Run the main kernels on a wheel graph, whose centre exercises the code for hubs."""
    rim = torch.arange(1, _NODES, dtype=torch.int32, device="cpu")
    edges = Edges(torch.cat([0 * rim, rim]), torch.cat([rim, rim.roll(1)]), None, 0.3)
    values = np.random.default_rng(0).uniform(0.1, 0.9, (4, _NODES))
    x, grad, velocity = torch.from_numpy(values[:3]).float().to(device)
    data = NodeData(LIKELIHOODS["poisson"], *values[1:])
    kernel = TrendKernel(backend.trend, x, list_neighbours(edges, _NODES), data, 0, False, 0)
    kernel.set_steps(values[0] / 20, np.ones(_NODES), values[1])
    kernel.advance(0, Plan(1, 2, 0, 1))
    backend.updates.update_(x, _KEY, Rule(0.1, 0.9, 0.0), grad, Shrinkage(0.5, 2.0), velocity, None)
    rows = x.view(-1, 1, 1).clone()
    if backend.gather is None:
        edges = Edges(edges.source.to(device), edges.target.to(device), None, edges.scale)
        parallel_(rows, edges, 0.1, False, degrees(edges, _NODES).float())
    else:
        lists = neighbour_lists(edges, x, backend.trend.pieces)
        rows = backend.gather(rows, lists, edges.scale, 0.1, False)
    return [kernel.field(), kernel.totals(), x, velocity, rows]


def check_backend(backend: Backend, device: torch.device) -> None:
    """Raise AssertionError if `backend` disagrees with torch, or if its noise is not normal."""
    results = _results(backend, device)
    noise = backend.updates.normal_like(results[0].new_empty(4096), _KEY)
    torch.testing.assert_close(results, _results(TORCH, device), rtol=1e-3, atol=1e-4)
    if not (abs(noise.mean()) < 0.1 and abs(noise.std() - 1) < 0.1):
        raise AssertionError("the noise is not standard normal")
