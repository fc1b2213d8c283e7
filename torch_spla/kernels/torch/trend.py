"""Trend filtering's passes in plain torch, with the whole graph as one piece."""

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
    """For each entry of `neighbours`, the node whose list it is in."""
    return m.visits.long().repeat_interleave(m.starts.diff(), output_size=len(m.neighbours))


def set_inverse_widths(memory: TrendMemory, squares: Tensor) -> None:
    memory.inverse_width.copy_((squares[_owners(memory)] + squares[memory.neighbours]).rsqrt())


def _rounded(difference: Tensor, step_scale: Tensor) -> Tensor:
    clipped = difference.div_(step_scale).clamp_(-1, 1)
    return clipped.square().mul_(-op.OVERSHOOT).add_(1 + op.OVERSHOOT).mul_(clipped)


def _gather(m: TrendMemory, owners: Tensor, source: int, force: int) -> Tensor:
    field = m.fields[source]
    difference = field.index_select(0, owners).sub_(field.index_select(0, m.neighbours))
    if force == op.ROUNDED:
        difference = _rounded(difference.mul_(m.inverse_width[:, None]), m.chains[op.STEP_SCALE])
    elif force == op.SIGN:
        difference.sign_()
    if len(m.weight):
        difference *= (m.weight.square() if force == op.LINEAR else m.weight)[:, None]
    return field.new_zeros(len(m.nodes), op.CHAINS).index_add_(0, owners, difference)


def _run_pass(m: TrendMemory, owners: Tensor, current: Pass, seed: int) -> None:
    fields, nodes, sums = m.fields[:, : len(m.nodes)], m.nodes.T[:, :, None], m.sums
    lam, precision, step_scale = m.chains
    gathered = _gather(
        m, owners, current.source, op.LINEAR if current.action == op.STORE_FORCE else current.force
    )
    if current.action == op.STORE_FORCE:
        gathered = (
            gathered.sign()
            if current.force == op.SIGN
            else _rounded(gathered * nodes[op.INVERSE_WIDTH], step_scale)
        )
    if current.action <= op.STORE_FORCE:
        fields[current.target] = gathered
        return
    x = fields[current.position]
    distance = x - nodes[op.ANCHOR]
    if len(m.shift):
        distance += m.shift
    unscaled = likelihood_named(m.likelihood).gradient(distance, nodes[op.SIZE], nodes[op.COUNT])
    data, prior = unscaled * precision, gathered * lam
    gradient = data + prior
    if current.action == op.MOVE:
        step_size = step_scale * nodes[op.STEP_SIZE]
        noise_term = normal_like(x, Key(seed, current.step, 0)) * nodes[op.NOISE_SD]
        move = baoab_(fields[op.VELOCITY], step_size * gradient, nodes[op.MOMENTUM], noise_term)
        fields[current.target] = x = x + move * (step_size / 2)
        if current.accumulates:
            offset = x - nodes[op.CENTRE]
            sums[op.FIRST] += offset
            sums[op.SECOND] += offset * offset
        if current.slot >= 0:
            m.draws[current.slot] = x.to(m.offset.dtype) * m.unit + m.offset[:, None]
        return
    m.totals[0] = torch.stack([x * gathered, distance * unscaled]).sum(1, dtype=m.totals.dtype)
    if current.target >= 0:
        fields[current.target], fields[op.SPARE] = prior, data
    if current.accumulates:
        offset = x - nodes[op.CENTRE]
        sums[op.VIRIAL] += offset * gradient
        m.moments.add_(torch.stack([gradient * gradient, data, prior, offset * data], 1).sum(2))


def _log_prior(scales: Tensor, logs: Tensor) -> Tensor:
    """Interpolate the tabulated log prior at `logs`."""
    distance = logs - scales[:, op.MIDDLE, None]
    place = (distance / (distance.abs() + scales[:, op.WIDTH, None]) + 1) * (op.TABLE_STEPS / 2)
    cell = place.long().clamp(0, op.TABLE_STEPS - 1)
    below, above = (scales.gather(1, cell + (op.TABLE + end)) for end in (0, 1))
    return below * (cell + 1 - place) + above * (place - cell)


def _redraw_scales(m: TrendMemory, current: Pass, seed: int) -> None:
    """Random-walk Metropolis on the logs of the scales, given x."""
    power, jump, reference = m.scales.T[: op.REFERENCE + 1, :, None]
    rate = m.totals.sum(0)
    rate[op.MISFIT] /= 2
    logs = m.chains[: op.STEP_SCALE].to(rate.dtype).log()
    prior = _log_prior(m.scales, logs)
    noise = normal_like(rate.new_empty(op.SCALE_MOVES, 2, *logs.shape), Key(seed, current.step, 1))
    for direction, uniform in (noise * 0.5**0.5).erf():  # uniform on (-1, 1)
        change = jump * direction
        proposed = _log_prior(m.scales, logs + change)
        log_ratio = proposed - prior + power * change - rate * logs.exp() * change.expm1()
        accepted = uniform.abs() < log_ratio.exp()
        logs, prior = logs + change * accepted, proposed.where(accepted, prior)
    m.chains[: op.STEP_SCALE] = m.history[current.slot] = logs.exp().where(
        jump > 0, m.chains[: op.STEP_SCALE]
    )
    lam, precision = (logs.exp() / reference).where(jump > 0, 1)
    m.chains[op.STEP_SCALE] = 1 / lam.maximum(precision.sqrt()).clamp_min(1)


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    owners = _owners(memory)
    for current in map(Pass._make, program.tolist()):
        if current.action == op.SCALES:
            _redraw_scales(memory, current, seed)
        else:
            _run_pass(memory, owners, current, seed)
