# mypy: allow-untyped-defs
"""The penalties in Triton; the twin of formulas.cu. Arguments are Triton tensors.

u and a are magnitudes, and lam is each feature's own λ. `share` is what a second stage found for
ℓ1−ℓ2 and trimmed ℓ1: the part of λ that is waived. Every literal is exact in float32.
"""

import triton
import triton.language as tl

L1, L1_L2, LOG, MCP, SCAD, TRANSFORMED, CAPPED, TRIMMED = map(tl.constexpr, range(8))


@triton.jit
def threshold(kind, lam, shape):
    w = lam
    if kind == LOG:
        w = lam / shape
    elif kind == TRANSFORMED:
        w = lam * (shape + 1) / shape
    return w


@triton.jit
def value(kind, lam, shape, u, share):
    inside = tl.minimum(u, shape * lam)
    p = lam * u * (1 - share)
    if kind == LOG:  # log1p, by correcting for the rounding of 1 + r
        r = u / shape
        kept = (1 + r) - 1
        p = lam * tl.where(kept > 0, tl.log(1 + r) * (r / tl.where(kept > 0, kept, 1)), r)
    elif kind == MCP:
        p = inside * (lam - inside / (2 * shape))
    elif kind == SCAD:
        bent = tl.maximum(inside - lam, 0)
        p = lam * inside - bent * bent / (2 * (shape - 1))
    elif kind == TRANSFORMED:
        p = lam * (shape + 1) * (u / (shape + u))
    elif kind == CAPPED:
        p = lam * tl.minimum(u, shape)
    return p


@triton.jit
def relief(kind, lam, shape, u, share):
    """|ξ|"""
    xi = lam * share
    if kind == LOG:
        xi = threshold(kind, lam, shape) * (u / (shape + u))
    elif kind == MCP:
        xi = tl.minimum(u / shape, lam)
    elif kind == SCAD:
        xi = tl.minimum(tl.maximum(u - lam, 0) / (shape - 1), lam)
    elif kind == TRANSFORMED:
        xi = threshold(kind, lam, shape) * (u / (shape + u)) * (2 - u / (shape + u))
    elif kind == CAPPED:
        xi = tl.where(u > shape, lam, 0)
    return xi


@triton.jit
def shrink(kind, lam, shape, a, step, share):
    """The minimiser over u ≥ 0 of ½(u − a)² + step·value(u), as the better of two candidates."""
    t = step * lam
    soft = tl.maximum(a - t * (1 - share), 0)
    low, high = soft, soft
    if kind == LOG:
        outer = tl.sqrt(tl.maximum((a + shape) * (a + shape) - 4 * t, 0)) + tl.abs(a - shape)
        small = 2 * (a * shape - t) / tl.where(outer > 0, outer, 1)
        low, high = 0 * a, tl.maximum(tl.where(a >= shape, outer / 2, small), 0)
    elif kind == MCP:
        low, high = 0 * a, tl.maximum(a, shape * lam)
        if step < shape:
            low = tl.minimum(soft * (shape / (shape - step)), a)
            high = low
    elif kind == SCAD:
        low, high = tl.minimum(soft, lam), tl.maximum(a, shape * lam)
        if step < shape - 1:
            middle = lam + (soft - lam) * ((shape - 1) / (shape - 1 - step))
            low = tl.minimum(tl.maximum(soft, middle), a)
            high = low
    elif kind == TRANSFORMED:
        # The largest root of (a − u)(shape + u)² = c: Newton's method falls onto it from u = a.
        low, high = 0 * a, a
        for _ in range(48):
            far = shape + high
            drag = t * (shape / far) * ((shape + 1) / far)
            rise = 1 - 2 * drag / far
            lower = tl.maximum(high - (high - a + drag) / tl.where(rise > 0, rise, 1), 0)
            high = tl.where(rise > 0, lower, high)
    elif kind == CAPPED:
        low, high = tl.minimum(soft, shape), tl.maximum(a, shape)
    gain = (high - low) * (a - (high + low) / 2)
    cost = value(kind, lam, shape, high, share) - value(kind, lam, shape, low, share)
    return tl.where(gain > step * cost, high, low)
