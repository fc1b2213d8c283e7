"""Trend filtering's passes in plain torch, on one block of chains and one piece."""

import numpy as np
import torch
from torch import Tensor

from .. import trend_operands as op
from ..randomness import Key
from ..trend_operands import Pass, TrendMemory
from .updates import normal_like


def pieces(starts: np.ndarray, in_lockstep: bool = False) -> np.ndarray:
    return np.array([[0, 0, len(starts) - 1]])


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_zeros(shape)


def across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values[0].mean(1)
    return mean, (values[0] - mean[:, None]).square_().sum(1) / (op.CHAINS - 1)


def _owners(m: TrendMemory[Tensor]) -> Tensor:
    return torch.repeat_interleave(m.starts.diff(), output_size=len(m.neighbours))


def set_reach(memory: TrendMemory[Tensor], squares: Tensor) -> None:
    memory.reach.copy_((squares[_owners(memory)] + squares[memory.neighbours]).rsqrt())


def _rounded(gap: Tensor, pace: Tensor) -> Tensor:
    clipped = gap.div_(pace).clamp_(-1, 1)
    return clipped.square().mul_(-op.OVERSHOOT).add_(1 + op.OVERSHOOT).mul_(clipped)


def _gather(m: TrendMemory[Tensor], owners: Tensor, source: int, law: int) -> Tensor:
    field = m.fields[source, 0]
    gap = field.index_select(0, owners).sub_(field.index_select(0, m.neighbours))
    if law == op.ROUNDED:
        gap = _rounded(gap.mul_(m.reach[:, None]), m.chains[op.PACE])
    elif law == op.SIGN:
        gap.sign_()
    if len(m.weight):
        gap *= (m.weight.square() if law == op.LINEAR else m.weight)[:, None]
    return field.new_zeros(len(m.nodes), op.CHAINS).index_add_(0, owners, gap)


def _data_slope(likelihood: int, nodes: Tensor, distance: Tensor) -> Tensor:
    if likelihood == op.GAUSSIAN:
        return distance * nodes[op.SIZE]
    clipped = distance.clamp(-op.MAX_EXPONENT, op.MAX_EXPONENT)
    mean = clipped.exp_() if likelihood == op.POISSON else clipped.sigmoid_()
    return mean * nodes[op.SIZE] - nodes[op.COUNT]


def _run_pass(m: TrendMemory[Tensor], owners: Tensor, now: Pass, seed: int) -> None:
    fields, nodes, sums = m.fields[:, 0, : len(m.nodes)], m.nodes.T[:, :, None], m.sums[:, 0]
    lam, precision, pace = m.chains
    found = _gather(m, owners, now.source, op.LINEAR if now.action == op.BEND else now.law)
    if now.action == op.BEND:
        found = found.sign() if now.law == op.SIGN else _rounded(found * nodes[op.REACH], pace)
    if now.action <= op.BEND:
        fields[now.target] = found
        return
    x = fields[now.here]
    distance = x - nodes[op.ANCHOR]
    if len(m.shift):
        distance += m.shift[0]
    unscaled = _data_slope(m.likelihood, nodes, distance)
    data, prior = unscaled * precision, found * lam
    slope = data + prior
    if now.action == op.MOVE:
        stride = pace * nodes[op.STRIDE]
        kicked = fields[op.VELOCITY] - stride * slope
        fresh = normal_like(x, Key(seed, now.step, 0)) * nodes[op.SPREAD]
        fields[op.VELOCITY] = kicked * nodes[op.MOMENTUM] + fresh
        fields[now.target] = x = x + (kicked + fields[op.VELOCITY]) * (stride / 2)
        if now.adds:
            offset = x - nodes[op.CENTRE]
            sums[op.FIRST] += offset
            sums[op.SECOND] += offset * offset
        if now.slot >= 0:
            m.draws[now.slot] = x.to(m.offset.dtype) * m.unit + m.offset[:, None]
        return
    m.totals[0] += torch.stack([x * found, distance * unscaled]).sum(1, dtype=m.totals.dtype)
    if now.target >= 0:
        fields[now.target], fields[op.SPARE] = prior, data
    if now.adds:
        offset = x - nodes[op.CENTRE]
        sums[op.VIRIAL] += offset * slope
        m.moments[0] += torch.stack([slope * slope, data, prior, offset * data], 1).sum(2)


def run(memory: TrendMemory[Tensor], program: np.ndarray, seed: int) -> None:
    owners = _owners(memory)
    for row in program.tolist():
        _run_pass(memory, owners, Pass(*row), seed)
