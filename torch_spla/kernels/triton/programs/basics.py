"""Sums, clipping, and noise as a function of a key and a position."""

import triton
import triton.language as tl


@triton.jit
def total(values, axis: tl.constexpr):
    return tl.reduce(values, axis, tl.standard._sum_combine)


@triton.jit
def largest(values):
    return tl.reduce(values, 0, tl.standard._elementwise_max)


@triton.jit
def clip(values, limit):
    """Clamp to [-limit, limit], and keep NaN."""
    return tl.where(values > limit, limit, tl.where(values < -limit, -limit, values))


@triton.jit
def sign(values):
    return (values > 0).to(values.dtype) - (values < 0).to(values.dtype)


@triton.jit
def uniforms(position, key_low, key_high, step):
    """Two uniforms in (0, 1) for each int64 `position`, by Philox4x32-7 (Salmon et al., 2011)."""
    zero = tl.full(position.shape, 0, tl.uint32)
    a, b = position.to(tl.uint32), (position >> 32).to(tl.uint32)
    c, d = zero + step.to(tl.uint32), zero
    low, high = zero + key_low.to(tl.uint32), zero + key_high.to(tl.uint32)
    for _ in tl.static_range(7):
        first, second = a.to(tl.uint64) * 0xD2511F53, c.to(tl.uint64) * 0xCD9E8D57
        a, c = (second >> 32).to(tl.uint32) ^ b ^ low, (first >> 32).to(tl.uint32) ^ d ^ high
        b, d = second.to(tl.uint32), first.to(tl.uint32)
        low, high = low + 0x9E3779B9, high + 0xBB67AE85
    return (a.to(tl.float32) + 0.5) * 2.3283063e-10, (b.to(tl.float32) + 0.5) * 2.3283063e-10


@triton.jit
def normal(position, key_low, key_high, step):
    """A standard normal for each `position`, by the Box-Muller transform."""
    radius, angle = uniforms(position, key_low, key_high, step)
    return tl.sqrt(-2 * tl.log(radius)) * tl.cos(6.2831853 * angle)
