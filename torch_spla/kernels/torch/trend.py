"""Trend filtering's passes in plain torch, on one piece."""

import numpy as np
import torch
from torch import Tensor

from ...likelihoods import likelihood_named
from .. import trend_operands as op
from ..randomness import Key
from ..trend_operands import Pass, TrendMemory
from .baoab import baoab_
from .updates import normal_like


def pieces(starts: np.ndarray) -> np.ndarray:
    return np.array([0, len(starts) - 1])


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_zeros(shape)


def across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    variance, mean = torch.var_mean(values, 1)
    return mean, variance


def _owners(m: TrendMemory) -> Tensor:
    return m.visits.long().repeat_interleave(m.starts.diff(), output_size=len(m.neighbours))


def set_reach(memory: TrendMemory, squares: Tensor) -> None:
    memory.reach.copy_((squares[_owners(memory)] + squares[memory.neighbours]).rsqrt())


def _rounded(gap: Tensor, pace: Tensor) -> Tensor:
    clipped = gap.div_(pace).clamp_(-1, 1)
    return clipped.square().mul_(-op.OVERSHOOT).add_(1 + op.OVERSHOOT).mul_(clipped)


def _gather(m: TrendMemory, owners: Tensor, source: int, law: int) -> Tensor:
    field = m.fields[source]
    gap = field.index_select(0, owners).sub_(field.index_select(0, m.neighbours))
    if law == op.ROUNDED:
        gap = _rounded(gap.mul_(m.reach[:, None]), m.chains[op.PACE])
    elif law == op.SIGN:
        gap.sign_()
    if len(m.weight):
        gap *= (m.weight.square() if law == op.LINEAR else m.weight)[:, None]
    return field.new_zeros(len(m.nodes), op.CHAINS).index_add_(0, owners, gap)


def _run_pass(m: TrendMemory, owners: Tensor, now: Pass, seed: int) -> None:
    fields, nodes, sums = m.fields[:, : len(m.nodes)], m.nodes.T[:, :, None], m.sums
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
        distance += m.shift
    unscaled = likelihood_named(m.likelihood).gradient(distance, nodes[op.SIZE], nodes[op.COUNT])
    data, prior = unscaled * precision, found * lam
    slope = data + prior
    if now.action == op.MOVE:
        stride = pace * nodes[op.STRIDE]
        fresh = normal_like(x, Key(seed, now.step, 0)) * nodes[op.SPREAD]
        move = baoab_(fields[op.VELOCITY], stride * slope, nodes[op.MOMENTUM], fresh)
        fields[now.target] = x = x + move * (stride / 2)
        if now.adds:
            offset = x - nodes[op.CENTRE]
            sums[op.FIRST] += offset
            sums[op.SECOND] += offset * offset
        if now.slot >= 0:
            m.draws[now.slot] = x.to(m.offset.dtype) * m.unit + m.offset[:, None]
        return
    m.totals[0] = torch.stack([x * found, distance * unscaled]).sum(1, dtype=m.totals.dtype)
    if now.target >= 0:
        fields[now.target], fields[op.SPARE] = prior, data
    if now.adds:
        offset = x - nodes[op.CENTRE]
        sums[op.VIRIAL] += offset * slope
        m.moments.add_(torch.stack([slope * slope, data, prior, offset * data], 1).sum(2))


def _log_prior(scales: Tensor, logs: Tensor) -> Tensor:
    distance = logs - scales[:, op.MIDDLE, None]
    place = (distance / (distance.abs() + scales[:, op.WIDTH, None]) + 1) * (op.TABLE_STEPS / 2)
    cell = place.long().clamp(0, op.TABLE_STEPS - 1)
    below, above = (scales.gather(1, cell + (op.TABLE + end)) for end in (0, 1))
    return below * (cell + 1 - place) + above * (place - cell)


def _redraw_scales(m: TrendMemory, now: Pass, seed: int) -> None:
    power, jump, suited = m.scales.T[: op.SUITED + 1, :, None]
    pull = m.totals.sum(0)
    pull[op.MISFIT] /= 2
    logs = m.chains[: op.PACE].to(pull.dtype).log()
    prior = _log_prior(m.scales, logs)
    noise = normal_like(pull.new_empty(op.SCALE_MOVES, 2, *logs.shape), Key(seed, now.step, 1))
    for way, chance in (noise * 0.5**0.5).erf():
        change = jump * way
        proposed = _log_prior(m.scales, logs + change)
        gain = proposed - prior + power * change - pull * logs.exp() * change.expm1()
        accepted = chance.abs() < gain.exp()
        logs, prior = logs + change * accepted, proposed.where(accepted, prior)
    m.chains[: op.PACE] = m.history[now.slot] = logs.exp().where(jump > 0, m.chains[: op.PACE])
    lam, precision = (logs.exp() / suited).where(jump > 0, 1)
    m.chains[op.PACE] = 1 / lam.maximum(precision.sqrt()).clamp_min(1)


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    owners = _owners(memory)
    for now in map(Pass._make, program.tolist()):
        if now.action == op.SCALES:
            _redraw_scales(memory, now, seed)
        else:
            _run_pass(memory, owners, now, seed)
