"""The memory of trend filtering's chains, and the passes over it that a backend runs.

A pass gathers one field over each node's neighbours and acts on the result. It writes only the
node's own row, of other fields than the one that it gathers, so any split of the nodes gives the
same numbers. The chains of a node are the last dimension.
"""

from typing import NamedTuple

from torch import Tensor

CHAINS = 16
TILE = 64  # nodes that are worked on together; a piece of work starts at a multiple

# Fields. A position goes from X to OTHER and back in two steps; the last two are scratch.
X, OTHER, VELOCITY, FLOWS, SPARE = range(5)

# Laws: what an edge of weight w with the gap d adds to its node.
LINEAR = 0  # w^2 d, the Laplacian
ROUNDED = 1  # w sign(d), with the jump spread over the gap that one step covers
SIGN = 2  # w sign(d)

# With u the gap over its zone, clipped to 1, a rounded sign is u + OVERSHOOT * (u - u^3). Without
# the second part that is the edge's prox. With it, the integral of |d| stays as it was.
OVERSHOOT = 1.25

# Actions.
STORE = 0  # target <- what was gathered
BEND = 1  # target <- the law, applied to the Laplacian at the node
MOVE = 2  # one BAOAB step from `here` to `target`, with what was gathered as the slope of TV
SLOPE = 3  # fill `totals`; if there is a target, it gets the slope of TV, and SPARE the data's
SCALES = 4  # gathers nothing: redraws the sampled rows of `chains` given `totals`, and sets PACE


class Pass(NamedTuple):
    action: int
    law: int
    source: int
    target: int
    here: int = X
    adds: int = 0  # whether MOVE adds its end to `sums`, and SLOPE its products
    step: int = 0
    slot: int = -1  # where MOVE stores its end in `draws`, and SCALES its result in `history`


# Columns of `nodes`. With d = x + shift - ANCHOR, the data's slope is SIZE * d, SIZE * exp(d) -
# COUNT or SIZE * sigmoid(d) - COUNT. REACH is one over the zone of BEND.
ANCHOR, SIZE, COUNT, STRIDE, MOMENTUM, SPREAD, CENTRE, REACH = range(8)
# Rows of `chains`. PRECISION scales the data's slope, and PACE every stride and zone.
LAM, PRECISION, PACE = range(3)
# Rows of `sums`, about CENTRE: of x, of its square, and of x times the whole slope.
FIRST, SECOND, VIRIAL = range(3)
# Columns of `moments`, summed over the chains: the whole slope's square, the data's slope,
# the prior's, and x about CENTRE times the data's.
FISHER, DATA_SLOPE, PRIOR_SLOPE, DATA_VIRIAL = range(4)
# Rows of `totals`, summed over a piece's nodes: TV, and d times the data's slope before PRECISION.
VARIATION, MISFIT = range(2)
# A row of `scales` is for t, the same row of `chains`, whose likelihood is t^POWER exp(-t total).
# The total is VARIATION, or half of MISFIT. JUMP is the sd of a proposal of log t, and 0 if t is
# given. SUITED is the t that the strides suit. From TABLE on follows the log prior of log t, at
# even steps of d / (|d| + WIDTH) from -1 to 1, where d = log t - MIDDLE.
POWER, JUMP, SUITED, MIDDLE, WIDTH, TABLE = range(6)
TABLE_STEPS = 4096
SCALE_MOVES = 8  # Metropolis steps, after which little is left of the value before


class TrendMemory(NamedTuple):
    """An empty tensor stands for an absent one."""

    fields: Tensor  # [fields, rows, CHAINS]; rows beyond the nodes are another rank's
    shift: Tensor  # [nodes, CHAINS], the covariates' part
    nodes: Tensor  # [nodes, 8]
    chains: Tensor  # [3, CHAINS]
    sums: Tensor  # [3, nodes, CHAINS]
    moments: Tensor  # [nodes, 4]
    totals: Tensor  # [pieces, 2, CHAINS]
    scales: Tensor  # [2, TABLE + TABLE_STEPS + 1]
    history: Tensor  # [slots, 2, CHAINS]
    pieces: Tensor  # the first visit of each, and the end
    visits: Tensor  # the nodes, those of each tile in order of degree
    starts: Tensor  # of each visited node's neighbours, who are even in number: it may list itself
    neighbours: Tensor
    weight: Tensor  # for each neighbour
    reach: Tensor  # for each neighbour, one over the edge's zone
    draws: Tensor  # [slots, nodes, CHAINS], each `offset + unit * x`
    offset: Tensor
    unit: float
    likelihood: str  # a key of `LIKELIHOODS`
