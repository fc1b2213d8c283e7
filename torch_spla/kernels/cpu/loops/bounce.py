"""Paths that bounce off bounds and balls. `kernels.bounce` describes the results."""

import math

import numpy as np

from .compiler import allocating_kernel, inline, kernel

Array = np.ndarray


@inline
def _time_to_wall(gap: float, speed: float, pull: float) -> float:
    """When `speed * t + pull * t**2 / 2` first rises through `gap`; NaN or infinite if never."""
    gap = max(gap, 0.0)
    impact = np.sqrt(speed * speed + 2 * pull * gap)
    if speed > 0:
        return 2 * gap / (speed + impact)
    return (impact - speed) / pull if pull > 0 else math.inf


@inline
def _first_bound(y: Array, u: Array, a: Array, bounds: Array, time: float) -> tuple[float, int]:
    """When the path first meets a bound, and in which element; -1 if not before `time`."""
    face, half_square = -1, time * time / 2
    for i in range(len(y)):
        straight, bend = y[i] + time * u[i], half_square * a[i]
        # Most elements cannot reach a bound in the time, and need no square root.
        if min(straight, straight + bend) < bounds[0, i]:
            hit = _time_to_wall(y[i] - bounds[0, i], -u[i], -a[i])
            if hit < time:
                time, face, half_square = hit, i, hit * hit / 2
        if max(straight, straight + bend) > bounds[1, i]:
            hit = _time_to_wall(bounds[1, i] - y[i], u[i], a[i])
            if hit < time:
                time, face, half_square = hit, i, hit * hit / 2
    return time, face


@inline
def _first_ball(
    y: Array, u: Array, starts: Array, members: Array, centers: Array, radii: Array, time: float
) -> tuple[float, int]:
    """When the path first leaves a ball, and which; -1 if not before `time`."""
    first = -1
    for ball in range(len(starts) - 1):
        speed, outward, slack = 0.0, 0.0, radii[0, ball] ** 2
        for k in range(starts[ball], starts[ball + 1]):
            i = members[k]
            speed += u[i] ** 2
            outward += (y[i] - centers[k]) * u[i]
            slack -= (y[i] - centers[k]) ** 2
        leaves = (math.sqrt(outward**2 + speed * max(slack, 0.0)) - outward) / speed
        if leaves < time:  # NaN for a group at rest
            time, first = leaves, ball
    return time, first


@inline
def _add_row(total: Array, factor: float, matrix: Array, row: int) -> None:
    for i in range(len(total)):
        total[i] += factor * matrix[row, i]


@allocating_kernel
def bounce(
    x: Array,
    move: Array,
    velocity: Array,
    squared_step: Array,
    travel: Array,
    rejected: Array,
    max_bounces: int,
    rows: Array,
    root: Array,
    covariance: Array,
    bounds: Array,
    ball_starts: Array,
    ball_members: Array,
    centers: Array,
    radii: Array,
    simplex_starts: Array,
    simplex_members: Array,
    gravity: Array,
    acceleration: Array,
) -> None:
    m, size = root.shape
    y, u, push, stored = np.empty(m), np.empty(m), np.empty(m), np.empty(m, x.dtype)
    # The sum of the bounces' impulses on each element, and that sum weighted by the time left.
    impulse, lasting = np.empty(m), np.empty(m)
    a, end, path = np.empty(m), np.empty(size), np.empty(size)
    for chain in range(x.shape[1]):
        for i in range(m):
            y[i], u[i], impulse[i], lasting[i] = x[rows[i], chain], velocity[i, chain], 0.0, 0.0
            a[i] = squared_step[chain] * acceleration[i]
        left, arrived = 1.0, False
        for _ in range(max_bounces + 1):
            time, face = _first_bound(y, u, a, bounds, left)
            time, ball = _first_ball(y, u, ball_starts, ball_members, centers, radii, time)
            for i in range(m):
                y[i] += time * (u[i] + time / 2 * a[i])
                u[i] += time * a[i]
            left -= time
            if ball >= 0:
                outward, inertia = 0.0, 0.0
                for i in range(m):
                    push[i] = 0.0
                for k in range(ball_starts[ball], ball_starts[ball + 1]):
                    _add_row(push, y[ball_members[k]] - centers[k], covariance, ball_members[k])
                for k in range(ball_starts[ball], ball_starts[ball + 1]):
                    i = ball_members[k]
                    outward += (y[i] - centers[k]) * u[i]
                    inertia += (y[i] - centers[k]) * push[i]
                kick = -2 * outward / inertia
                for i in range(m):
                    u[i] += kick * push[i]
                for k in range(ball_starts[ball], ball_starts[ball + 1]):
                    i = ball_members[k]
                    impulse[i] += kick * (y[i] - centers[k])
                    lasting[i] += kick * (y[i] - centers[k]) * left
            elif face >= 0:
                kick = -2 * u[face] / covariance[face, face]
                _add_row(u, kick, covariance, face)
                impulse[face] += kick
                lasting[face] += kick * left
            else:
                arrived = True
                break

        # Keep rounding error from adding up in a sum, or from leaving a draw on a boundary.
        for group in range(len(simplex_starts) - 1):
            total = 0.0
            for k in range(simplex_starts[group], simplex_starts[group + 1]):
                total += y[simplex_members[k]]
            for k in range(simplex_starts[group], simplex_starts[group + 1]):
                y[simplex_members[k]] /= total
        for i in range(m):
            arrived &= math.isfinite(y[i])
            stored[i] = min(max(y[i], bounds[2, i]), bounds[3, i])
        for ball in range(len(ball_starts) - 1):
            total = 0.0
            for k in range(ball_starts[ball], ball_starts[ball + 1]):
                total += (stored[ball_members[k]] - centers[k]) ** 2
            arrived &= total < radii[1, ball] ** 2

        rejected[chain] = 0.0 if arrived else 1.0
        if not arrived:
            for j in range(size):
                move[j, chain] = -move[j, chain]
            for j in range(len(travel)):
                travel[j, chain] = 0.0
            continue
        for j in range(size):
            gain = squared_step[chain] * gravity[j]
            end[j], path[j] = move[j, chain] + gain, move[j, chain] + gain / 2
        for i in range(m):
            x[rows[i], chain] = stored[i]
            if impulse[i] != 0 or lasting[i] != 0:
                _add_row(end, impulse[i], root, i)
                if len(travel):
                    _add_row(path, lasting[i], root, i)
        for j in range(size):
            move[j, chain] = end[j]
        for j in range(len(travel)):
            travel[j, chain] = path[j]


@kernel
def fall(max_bounces: int, x: Array, move: Array, gain: Array, scale: Array, bounds: Array) -> None:
    for i in range(len(x)):
        lower, upper, unit = (
            np.float64(bounds[0, i]),
            np.float64(bounds[1, i]),
            np.float64(scale[i]),
        )
        for chain in range(x.shape[1]):
            y, u, a = np.float64(x[i, chain]), unit * move[i, chain], unit * gain[i, chain]
            left = 1.0
            move[i, chain] = -move[i, chain]  # unless it arrives
            for _ in range(max_bounces + 1):
                time, straight, bend = left, y + left * u, left * left / 2 * a
                if min(straight, straight + bend) < lower:
                    hit = _time_to_wall(y - lower, -u, -a)
                    time = hit if hit < time else time
                if max(straight, straight + bend) > upper:
                    hit = _time_to_wall(upper - y, u, a)
                    time = hit if hit < time else time
                y, u = y + time * (u + time / 2 * a), u + time * a
                if time == left:
                    x[i, chain], move[i, chain] = min(max(y, bounds[2, i]), bounds[3, i]), u / unit
                    break
                u, left = -u, left - time


@kernel
def fold(x: Array, move: Array, scale: Array, bounds: Array) -> None:
    for i in range(len(x)):
        lower, upper = np.float64(bounds[0, i]), np.float64(bounds[1, i])
        for chain in range(x.shape[1]):
            y = x[i, chain] + np.float64(scale[i]) * move[i, chain]
            if y < lower or y > upper:
                width, below = upper - lower, y < lower
                depth = lower - y if below else y - upper
                if depth > width:
                    depth %= 2 * width
                if depth > width:
                    depth = 2 * width - depth
                else:
                    move[i, chain] = -move[i, chain]
                y = lower + depth if below else upper - depth
            x[i, chain] = min(max(y, bounds[2, i]), bounds[3, i])
