"""Standard normal noise as a pure function of seed, step, stream and position.

The generator is Philox4x32-7 (Salmon et al., 2011). The transform is Box-Muller in float32, with
series in place of the library's log, sin and cos, so that it has no branch. Tails end at 6.7 sd.
"""

import math

import numpy as np

from .compiler import inline
from .simd import Vector, convert, lane_numbers, low_half, reinterpret, sqrt

Block = tuple[Vector, Vector, Vector, Vector]

LANES = 16
BLOCK = 4 * LANES  # normals from one call
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
_LOG_2 = math.log(2)


@inline
def _round(words: Block, seed: int, number: int) -> Block:
    c0, c1, c2, c3 = words
    k0, k1 = seed + number * 0x9E3779B9, (seed >> 32) + number * 0xBB67AE85
    p0, p1 = (c0 & 0xFFFFFFFF) * 0xD2511F53, (c2 & 0xFFFFFFFF) * 0xCD9E8D57
    return (p1 >> 32) ^ c1 ^ k0, p1, (p0 >> 32) ^ c3 ^ k1, p0


@inline
def philox(words: Block, seed: int) -> Block:
    """Seven rounds. Each word is the low half of a 64-bit lane, so products need no shuffle."""
    # Written out, because LLVM leaves a loop of seven rounds rolled.
    words = _round(_round(_round(_round(words, seed, 0), seed, 1), seed, 2), seed, 3)
    a, b, c, d = _round(_round(_round(words, seed, 4), seed, 5), seed, 6)
    return low_half(a), low_half(b), low_half(c), low_half(d)


@inline
def _box_muller(radius_bits: Vector, angle_bits: Vector) -> tuple[Vector, Vector]:
    uniform = (convert(radius_bits >> 1, np.float32) + 0.5) * 2.0**-31
    # uniform = 2^exponent * mantissa, with the mantissa within a factor sqrt(2) of 1.
    bits = reinterpret(uniform, np.uint32)
    exponent = ((bits + (0x3F800000 - _SQRT_HALF_BITS)) >> 23) - 127
    mantissa = reinterpret(bits - (exponent << 23), np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    minus_two_log = s * (-4 + s2 * (-4 / 3 + s2 * (-4 / 5 + s2 * (-4 / 7))))
    radius = sqrt(minus_two_log - convert(exponent, np.float32) * (2 * _LOG_2))
    # The angle 2t covers half the circle; the radius' spare bit picks the half.
    radius = reinterpret(reinterpret(radius, np.uint32) ^ (radius_bits << 31), np.float32)
    t = convert(angle_bits, np.float32) * (math.pi / 4 * 2.0**-31)
    t2 = t * t
    sin = t * (1 + t2 * (-1 / 6 + t2 * (1 / 120 + t2 * (-1 / 5040))))
    cos = 1 + t2 * (-1 / 2 + t2 * (1 / 24 + t2 * (-1 / 720 + t2 * (1 / 40320))))
    twice_sin = sin + sin
    return radius * (twice_sin * cos), radius * (1 - twice_sin * sin)


@inline
def random_words(seed: int, step: int, stream: int, start: int) -> Block:
    """Random 32-bit words for BLOCK positions from `start`, which is a multiple of BLOCK."""
    lanes = lane_numbers(LANES)
    zero = lanes ^ lanes
    counter = start >> 2
    # The bits of the position and of the step beyond 32 share the last word of the counter.
    high = (counter >> 32) ^ ((step >> 32) << 8)
    return philox((lanes + counter, zero + step, zero + stream, zero + high), seed)


@inline
def nearly_normal(bits: Vector) -> Vector:
    """Map the high 16 bits to a law on (-3, 3) that has the normal's first seven moments."""
    u = (convert(bits & 0xFFFF0000, np.float32) + 2.0**15) * 2.0**-31
    u2 = u * u
    u4 = u2 * u2
    u8 = u4 * u4
    return u * (1.4829499 - 0.105373 * u4 + 1.6098389 * (u8 * u8))


@inline
def normals(seed: int, step: int, stream: int, start: int) -> Block:
    """Standard normals for BLOCK positions from `start`, which is a multiple of BLOCK."""
    a, b, c, d = random_words(seed, step, stream, start)
    return _box_muller(a, b) + _box_muller(c, d)
