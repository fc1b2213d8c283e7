"""Bouncing drifts in plain torch operations. `kernels.bounce` describes the results."""

import torch
from torch import Tensor

from ..bounce_operands import Walls


def _owners(starts: Tensor) -> Tensor:
    """The group of each member."""
    return torch.repeat_interleave(starts.cpu().diff()).to(starts.device)


def _group_sums(values: Tensor, owners: Tensor, starts: Tensor) -> Tensor:
    return values.new_zeros(len(starts) - 1, values.shape[1]).index_add_(0, owners, values)


def _time_to_wall(gap: Tensor, speed: Tensor, pull: Tensor) -> Tensor:
    """When `speed * t + pull * t**2 / 2` first rises through `gap`; infinite if never."""
    gap = gap.clamp_min(0)
    impact = (speed * speed + 2 * pull * gap).sqrt()
    after_turning = torch.where(pull > 0, (impact - speed) / pull, torch.inf)
    time = torch.where(speed > 0, 2 * gap / (speed + impact), after_turning)
    return time.nan_to_num(torch.inf, torch.inf)


def bounce_(
    x: Tensor,
    move: Tensor,
    velocity: Tensor,
    squared_step: Tensor,
    travel: Tensor,
    max_bounces: int,
    walls: Walls,
) -> Tensor:
    y, u = x[walls.rows].to(velocity.dtype), velocity
    a, gain = walls.acceleration[:, None] * squared_step, walls.gravity[:, None] * squared_step
    lower, upper, lowest, highest = walls.bounds[..., None]
    members, owners = walls.ball_members, _owners(walls.ball_starts)
    centers, (radius, safe_radius) = walls.centers[:, None], walls.radii[..., None]

    def by_ball(values: Tensor) -> Tensor:
        return _group_sums(values, owners, walls.ball_starts)

    impulse, lasting, left = torch.zeros_like(y), torch.zeros_like(y), torch.ones_like(y[0])
    for _ in range(max_bounces + 1):
        to_bound = _time_to_wall(upper - y, u, a).minimum(_time_to_wall(y - lower, -u, -a))
        offset, along = y[members] - centers, u[members]
        speed, outward = by_ball(along * along), by_ball(offset * along)
        slack = (radius**2 - by_ball(offset * offset)).clamp_min(0)
        to_ball = ((outward.square() + speed * slack).sqrt() - outward) / speed
        times = torch.cat([to_bound, to_ball]).nan_to_num(torch.inf, torch.inf)
        time, first = times.min(0)
        hit = time < left
        time = torch.where(hit, time, left)
        y, u, left = y + time * (u + time / 2 * a), u + time * a, left - time
        if not hit.any():
            break
        met = torch.zeros_like(times).scatter_(0, first[None], 1)
        normal = met[: len(y)].index_add(0, members, met[len(y) + owners] * (y[members] - centers))
        push = walls.covariance @ normal
        kick = torch.where(hit, -2 * (normal * u).sum(0) / (normal * push).sum(0), 0)
        u, impulse, lasting = (
            u + kick * push,
            impulse + kick * normal,
            lasting + kick * left * normal,
        )

    # An element may be in several simplices. They all sum to 1, so it takes their mean correction.
    summed, groups = walls.simplex_members, _owners(walls.simplex_starts)
    excess = _group_sums(y[summed], groups, walls.simplex_starts)[groups] - 1
    shares = torch.zeros_like(y).index_add_(0, summed, torch.ones_like(excess)).clamp_min_(1)
    y = y / (1 + torch.zeros_like(y).index_add_(0, summed, excess) / shares)
    stored = y.clamp(lowest, highest).to(x.dtype)
    in_balls = by_ball((stored[members] - centers).square()) < safe_radius**2
    arrived = ~hit & y.isfinite().all(0) & in_balls.all(0)
    x[walls.rows] = torch.where(arrived, stored, x[walls.rows])
    if len(travel):
        travel.copy_(torch.where(arrived, move + gain / 2 + walls.root.T @ lasting, 0))
    move.copy_(torch.where(arrived, move + gain + walls.root.T @ impulse, -move))
    return (~arrived).to(x.dtype)


def fall_(
    x: Tensor, move: Tensor, gain: Tensor, scale: Tensor, bounds: Tensor, max_bounces: int
) -> None:
    lower, upper, lowest, highest = bounds[..., None]
    y, u, a, left = x, scale[:, None] * move, scale[:, None] * gain, torch.ones_like(x)
    for _ in range(max_bounces + 1):
        time = _time_to_wall(upper - y, u, a).minimum(_time_to_wall(y - lower, -u, -a))
        hit = time < left
        time = torch.where(hit, time, left)
        y, u, left = y + time * (u + time / 2 * a), u + time * a, left - time
        if not hit.any():
            break
        u = torch.where(hit, -u, u)
    x.copy_(torch.where(hit, x, y.clamp(lowest, highest)))
    move.copy_(torch.where(hit, -move, u / scale[:, None]))


def fold_(x: Tensor, move: Tensor, scale: Tensor, bounds: Tensor) -> None:
    lower, upper, lowest, highest = bounds[..., None]
    x.addcmul_(scale[:, None], move)
    nearest, width = x.clamp(lower, upper), upper - lower
    excess = x - nearest
    depth = excess.abs().fmod(2 * width)
    move.copy_(torch.where((excess != 0) & (depth <= width), -move, move))
    x.copy_(nearest - torch.minimum(depth, 2 * width - depth).copysign(excess))
    x.clamp_(lowest, highest)
