"""Trend filtering's SCALES pass: random-walk Metropolis on log lam and log precision, given x."""

import numpy as np

from ... import trend_operands as op
from ...trend_operands import CHAINS
from .access import at, load, put, store
from .arguments import Floats
from .compiler import inline
from .philox import random_words
from .simd import convert, maximum, sqrt, zeros
from .trend_arrays import TrendArrays


@inline
def _log_prior(scales: Floats, row: int, log: float) -> float:
    """Interpolate the tabulated log prior. `row` is the offset of its row in `scales`."""
    distance = log - at(scales, row + op.MIDDLE)
    place = (distance / (abs(distance) + at(scales, row + op.WIDTH)) + 1) * (op.TABLE_STEPS / 2)
    cell = max(min(int(place), op.TABLE_STEPS - 1), 0)
    below, above = at(scales, row + op.TABLE + cell), at(scales, row + op.TABLE + cell + 1)
    return below * (cell + 1 - place) + above * (place - cell)


@inline
def redraw_scales(m: TrendArrays, seed: int, step: int, slot: int, noise: Floats) -> None:
    """Resample each chain's scales, and shorten its steps if they exceed their REFERENCE."""
    stiffness = zeros(m.chains, CHAINS) + 1
    for kind in range(2):
        row = kind * m.scales.shape[1]
        jump, power = at(m.scales, row + op.JUMP), at(m.scales, row + op.POWER)
        if not jump:
            continue
        for move in range(0, op.SCALE_MOVES, 2):
            i = 2 * move * CHAINS
            for word in random_words(seed, step, 1 + kind, i):
                store(noise, i, convert(convert(word, np.float32) * 2.0**-31, noise.dtype))
                i += CHAINS
        for chain in range(CHAINS):
            rate = 0.0
            for piece in range(len(m.totals)):
                rate += at(m.totals, (2 * piece + kind) * CHAINS + chain) / (1 + kind)
            value = np.float64(at(m.chains, kind * CHAINS + chain))
            log = np.log(value)
            for i in range(chain, 2 * op.SCALE_MOVES * CHAINS, 2 * CHAINS):
                change = jump * at(noise, i)
                growth = np.expm1(change)
                log_ratio = _log_prior(m.scales, row, log + change) - _log_prior(m.scales, row, log)
                log_ratio = log_ratio + power * change - rate * value * growth
                if abs(at(noise, i + CHAINS)) < np.exp(log_ratio):
                    log, value = log + change, value + value * growth
            put(m.chains, kind * CHAINS + chain, value)
            put(m.history, (2 * slot + kind) * CHAINS + chain, value)
        ratio = load(m.chains, kind * CHAINS, CHAINS) / at(m.scales, row + op.REFERENCE)
        stiffness = maximum(stiffness, sqrt(ratio) if kind else ratio)
    store(m.chains, op.STEP_SCALE * CHAINS, 1 / stiffness)
