"""Comparing the backend in force with plain torch, on a small problem without noise."""

import numpy as np
import torch
from torch import Tensor

from . import trend_operands as op
from .backend import backend_for, torch_kernels
from .edges import degrees, list_neighbours, neighbour_lists, parallel_
from .operands import Edges, Rule, Shrinkage
from .randomness import Key
from .trend import Data, Plan, TrendKernel
from .updates import normal_like, update_

_NODES = 101


def _results(device: torch.device) -> list[Tensor]:
    """On a wheel, whose centre is a hub."""
    rim = torch.arange(1, _NODES, dtype=torch.int32, device="cpu")
    edges = Edges(torch.cat([0 * rim, rim]), torch.cat([rim, rim.roll(1)]), None, 0.3)
    values = np.random.default_rng(0).uniform(0.1, 0.9, (4, _NODES))
    x, grad, velocity = torch.from_numpy(values[:3]).float().to(device)
    data = Data(op.POISSON, *values[1:])
    kernel = TrendKernel(x, list_neighbours(edges, _NODES), data, 0, False, 0)
    kernel.set_rule(values[0] / 20, np.ones(_NODES), values[1])
    kernel.advance(0, Plan(1, 2, 0, 1))
    update_(x, Key(0, 0, 0), Rule(0.1, 0.9, 0.0), grad, Shrinkage(0.5, 2.0), velocity)
    rows, backend = x.view(-1, 1, 1).clone(), backend_for(x)
    if backend.gather is None:
        edges = Edges(edges.source.to(device), edges.target.to(device), None, edges.scale)
        parallel_(rows, edges, 0.1, False, degrees(edges, _NODES).float())
    else:
        lists = neighbour_lists(edges, x, backend.trend.pieces)
        rows = backend.gather(rows, lists, edges.scale, 0.1, False)
    return [kernel.field(), kernel.totals(), x, velocity, rows]


def compare(device: torch.device) -> None:
    """Raises AssertionError if they differ."""
    found = _results(device)
    noise = normal_like(found[0].new_empty(4096), Key(0, 0, 0))
    with torch_kernels():
        torch.testing.assert_close(found, _results(device), rtol=1e-3, atol=1e-4)
    if not (abs(noise.mean()) < 0.1 and abs(noise.std() - 1) < 0.1):
        raise AssertionError("the noise is not standard normal")
