"""The memory of trend filtering's chains, and the passes over it that a backend runs.

A pass gathers one field over each node's neighbours and acts on the result. It writes only that
node's row, and never to the field that it gathers, so any split of the nodes over threads gives
the same numbers. The chains are the last dimension of every array. TV is the total variation.
"""

from typing import NamedTuple

from torch import Tensor

CHAINS = 16
TILE = 64  # nodes that are processed together; a piece (a thread's task) starts at a multiple

# Fields. The position moves from X to OTHER and back in two steps. The last two are scratch.
X, OTHER, VELOCITY, FLOWS, SPARE = range(5)

# Forces: what an edge with the weight w and the difference d adds to its node.
LINEAR = 0  # w^2 d, which gives the graph Laplacian
ROUNDED = 1  # w sign(d), smoothed over a width of about the distance that d moves in one step
SIGN = 2  # w sign(d)

# With u = clip(d / width, -1, 1), the rounded sign is u + OVERSHOOT * (u - u^3). The first term is
# the gradient of the Moreau envelope of |d|. The cubic keeps the integral of |d| unchanged.
OVERSHOOT = 1.25

# Actions: what a pass does with the gathered sum.
STORE = 0  # write it to `target`
STORE_FORCE = 1  # gather the Laplacian, apply the force to that, and write it to `target`
MOVE = 2  # take it as TV's gradient, and make one BAOAB step from `position` to `target`
GRADIENT = 3  # fill `totals`; if there is a target, write the prior's gradient there and the
#               likelihood's to SPARE
SCALES = 4  # gather nothing; resample LAM and PRECISION given `totals`, and set STEP_SCALE


class Pass(NamedTuple):
    """One row of the integer program that a backend runs."""

    action: int
    force: int
    source: int  # the field that is gathered
    target: int  # the field that is written, or -1
    position: int = X  # the field that holds x
    accumulates: int = 0  # whether MOVE and GRADIENT add to `sums` and `moments`
    step: int = 0  # the counter of the random numbers
    slot: int = -1  # where MOVE stores x in `draws`, and SCALES its result in `history`


# Columns of `nodes`. The likelihood is a function of x + shift - ANCHOR, SIZE and COUNT: see
# `torch_spla/likelihoods.py`. The next three are BAOAB's parameters. The running sums are taken
# about CENTRE. INVERSE_WIDTH is that of the rounded sign in STORE_FORCE.
ANCHOR, SIZE, COUNT, STEP_SIZE, MOMENTUM, NOISE_SD, CENTRE, INVERSE_WIDTH = range(8)
# Rows of `chains`. LAM multiplies TV's gradient, PRECISION the likelihood's, and STEP_SCALE every
# step size and rounding width.
LAM, PRECISION, STEP_SCALE = range(3)
# Rows of `sums`: with c = x - CENTRE, the sums over draws of c, c^2, and c times the gradient.
FIRST, SECOND, VIRIAL = range(3)
# Columns of `moments`, summed over draws and chains: the squared gradient, the likelihood's
# gradient, the prior's gradient, and c times the likelihood's gradient.
FISHER, DATA_GRADIENT, PRIOR_GRADIENT, DATA_VIRIAL = range(4)
# Rows of `totals`, summed over a piece's nodes: TV, and for a Gaussian the weighted sum of squared
# residuals. Neither includes LAM or PRECISION.
VARIATION, MISFIT = range(2)
# Columns of `scales`. Each row describes the conditional of t, the same row of `chains`, whose
# likelihood is t^POWER exp(-t total). The total is VARIATION, or half of MISFIT.
# - JUMP is the largest proposed change of log t, and 0 if t is fixed.
# - REFERENCE is the t for which the step sizes were adapted.
# - From TABLE on, the log prior of log t is tabulated at even steps of d / (|d| + WIDTH) from -1
#   to 1, where d = log t - MIDDLE.
POWER, JUMP, REFERENCE, MIDDLE, WIDTH, TABLE = range(6)
TABLE_STEPS = 4096
SCALE_MOVES = 8  # Metropolis steps in a SCALES pass: enough for a nearly independent draw


class TrendMemory(NamedTuple):
    """Everything that the passes read and write. An empty tensor stands for an absent one."""

    fields: Tensor  # [fields, rows, CHAINS]; rows beyond the nodes are copies of other ranks' nodes
    shift: Tensor  # [nodes, CHAINS], the covariates' part of the linear predictor
    nodes: Tensor  # [nodes, 8]
    chains: Tensor  # [3, CHAINS]
    sums: Tensor  # [3, nodes, CHAINS]
    moments: Tensor  # [nodes, 4]
    totals: Tensor  # [pieces, 2, CHAINS]
    scales: Tensor  # [2, TABLE + TABLE_STEPS + 1]
    history: Tensor  # [slots, 2, CHAINS], the draws of LAM and PRECISION
    pieces: Tensor  # where each piece starts in `visits`, and where the last one ends
    visits: Tensor  # the nodes in processing order: by degree within each tile
    starts: Tensor  # where each visited node's list starts in `neighbours`
    neighbours: Tensor  # a node lists itself where that is needed to make the length even
    weight: Tensor  # for each entry of `neighbours`
    inverse_width: Tensor  # of the rounded sign, for each entry of `neighbours`
    draws: Tensor  # [slots, nodes, CHAINS], each `offset + unit * x`
    offset: Tensor
    unit: float
    likelihood: str  # a key of `LIKELIHOODS`
