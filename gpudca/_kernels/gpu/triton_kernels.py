# mypy: allow-untyped-defs
"""The fused steps in Triton; the twin of kernels.cu, which describes each one."""

import triton
import triton.language as tl

from ..._arrays.ops import Array
from .. import table as rows
from . import layout
from .triton_formulas import L1_L2, TRIMMED, relief, shrink, threshold, value

BLOCK = tl.constexpr(512)
BETA, STEP, LAM, SHAPE = map(tl.constexpr, (layout.BETA, layout.STEP, layout.LAM, layout.SHAPE))
RIDGE, KIND, MODE = map(tl.constexpr, (layout.RIDGE, layout.KIND, layout.MODE))
POSITIVE, CONVEX, WHOLE = map(tl.constexpr, (layout.POSITIVE, layout.CONVEX, layout.WHOLE))
SLOTS, GAP, BEND, NORM = map(tl.constexpr, (layout.SLOTS, layout.GAP, layout.BEND, layout.NORM))
METRIC, ANCHOR, TILT, SCALE = map(tl.constexpr, (rows.METRIC, rows.ANCHOR, rows.TILT, rows.SCALE))
MAX_BLOCKS = tl.constexpr(layout.MAX_BLOCKS)

# Working sets come in every length, and each specialisation would be one more compilation.
kernel = triton.jit(do_not_specialize=["m", "n", "rank"])


@triton.jit
def _rounds(n):
    return tl.cdiv(tl.cast(n, tl.int64), tl.num_programs(0) * BLOCK)


@triton.jit
def _places(turn):
    block = tl.cast(turn, tl.int64) * tl.num_programs(0) + tl.program_id(0)
    return block * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _get(pointer, j, n):
    return tl.load(pointer + j, mask=j < n, other=0)


@triton.jit
def _row(table, row, j, n, other):
    return tl.load(table + row * tl.cast(n, tl.int64) + j, mask=j < n, other=other)


@triton.jit
def _put(partials, slot, total):
    tl.store(partials + tl.program_id(0) * SLOTS + slot, total)


@triton.jit
def _extrapolated(s, now, old, j, n):
    v = _get(now, j, n)
    return v + tl.load(s + BETA).to(v.dtype) * (v - _get(old, j, n))


@triton.jit
def _magnitude(s, v):
    return tl.where(v < 0, (tl.load(s + POSITIVE) - 1) * v, v)


@triton.jit
def _descended(s, x, gradient):
    step = tl.load(s + STEP)
    damping = 1 + step * tl.load(s + RIDGE)
    return (x - step * gradient.to(x.dtype)) / damping, step / damping


@triton.jit
def _share(s, keys, order, rank, partials, j, n, part):
    kind, mode, share = tl.load(s + KIND), tl.load(s + MODE), 0 * part
    if kind == TRIMMED:
        pivot = tl.load(order + rank)
        key, pivot_key = _get(keys, j, n), tl.load(keys + pivot)
        share = ((key < pivot_key) | ((key == pivot_key) & (j <= pivot))).to(part.dtype)
    elif kind == L1_L2:
        blocks = tl.arange(0, MAX_BLOCKS)
        squares = tl.load(partials + blocks * SLOTS + NORM, blocks < tl.num_programs(0), other=0)
        norm = tl.sqrt(tl.sum(squares))
        if mode > WHOLE:
            share = _get(keys, j, n)
        elif norm > 0:
            share = part / norm
        elif mode == WHOLE:
            share = (j == tl.load(order + rank)).to(part.dtype)
    return share


@kernel
def residual(s, z, old, target, weights, out, m):
    for turn in range(_rounds(m)):
        i = _places(turn)
        error = _extrapolated(s, z, old, i, m) - _get(target, i, m)
        tl.store(out + i, _get(weights, i, m) * error, mask=i < m)


@kernel
def misfit(s, fresh, z, old, target, weights, partials, m):
    bend = tl.zeros([BLOCK], s.dtype.element_ty)
    loss = bend
    for turn in range(_rounds(m)):
        i = _places(turn)
        new, weight = _get(fresh, i, m), _get(weights, i, m).to(bend.dtype)
        change, error = new - _extrapolated(s, z, old, i, m), new - _get(target, i, m)
        bend += weight * change * change
        loss += weight * error * error
    _put(partials, BEND, tl.sum(bend))
    _put(partials, BEND + 1, tl.sum(loss))


@kernel
def survey(s, table, x, gradient, keys, partials, n):
    squares = tl.zeros([BLOCK], s.dtype.element_ty)
    for turn in range(_rounds(n)):
        j = _places(turn)
        weight, now = _get(table, j, n), _get(x, j, n)
        lam = tl.load(s + LAM) * weight
        part, key = weight * tl.abs(now), lam * tl.abs(now)
        if tl.load(s + MODE) != CONVEX:
            v, step = _descended(s, now, _get(gradient, j, n))
            a = _magnitude(s, v)
            cut = tl.minimum(a, step * lam)
            part, key = a - cut, tl.where(tl.load(s + KIND) == TRIMMED, cut * (a - cut / 2), a)
        tl.store(keys + j, 0 - key, mask=j < n)
        squares += part * part
    _put(partials, NORM, tl.sum(squares))


@kernel
def convex_step(s, table, x, old, gradient, keys, order, fresh, shift, partials, rank, n):
    kind, shape = tl.load(s + KIND), tl.load(s + SHAPE)
    distance = tl.zeros([BLOCK], s.dtype.element_ty)
    restart, moved, length, gap = distance, distance, distance, distance
    for turn in range(_rounds(n)):
        j = _places(turn)
        weight, now, metric = _get(table, j, n), _get(x, j, n), _row(table, METRIC, j, n, 1)
        lam, step, u = tl.load(s + LAM) * weight, tl.load(s + STEP) * metric, tl.abs(now)
        xi = relief(kind, lam, shape, u, _share(s, keys, order, rank, partials, j, n, weight * u))
        xi = tl.where(now > 0, xi, tl.where(now < 0, 0 - xi, 0))
        y = _extrapolated(s, x, old, j, n)
        v = y - step * (_get(gradient, j, n).to(y.dtype) - xi + _row(table, TILT, j, n, 0))
        size = _magnitude(s, v) - step * threshold(kind, lam, shape)
        size = tl.where(size < 0, 0, size) / (1 + step * tl.load(s + RIDGE))
        new = tl.where(v < 0, 0 - size, size)
        d, move, offset = new - y, new - now, new - _row(table, ANCHOR, j, n, 0)
        tl.store(fresh + j, new, mask=j < n)
        tl.store(shift + j, offset.to(shift.dtype.element_ty), mask=j < n)
        distance += d * d / metric
        restart -= d * move / metric
        moved += move * move
        length += offset * offset / metric
        gap = tl.maximum(gap, tl.abs(d) / step / _row(table, SCALE, j, n, 1))
    _put(partials, 0, tl.sum(distance))
    _put(partials, 1, tl.sum(restart))
    _put(partials, 2, tl.sum(moved))
    _put(partials, 3, tl.sum(length))
    _put(partials, GAP, tl.max(gap))


@kernel
def whole_step(s, table, x, gradient, keys, order, fresh, partials, rank, n):
    kind, shape = tl.load(s + KIND), tl.load(s + SHAPE)
    penalty = tl.zeros([BLOCK], s.dtype.element_ty)
    moved, length, gap = penalty, penalty, penalty
    for turn in range(_rounds(n)):
        j = _places(turn)
        now, lam = _get(x, j, n), tl.load(s + LAM) * _get(table, j, n)
        v, step = _descended(s, now, _get(gradient, j, n))
        a = _magnitude(s, v)
        share = _share(s, keys, order, rank, partials, j, n, tl.maximum(a - step * lam, 0))
        u = shrink(kind, lam, shape, a, step, share)
        new = tl.where(v < 0, 0 - u, u)
        tl.store(fresh + j, new, mask=j < n)
        penalty += value(kind, lam, shape, u, share) + tl.load(s + RIDGE) * u * u / 2
        moved += (new - now) * (new - now)
        length += u * u
        gap = tl.maximum(gap, tl.abs(new - now) / tl.load(s + STEP) / _row(table, SCALE, j, n, 1))
    _put(partials, 0, tl.sum(penalty))
    _put(partials, 2, tl.sum(moved))
    _put(partials, 3, tl.sum(length))
    _put(partials, GAP, tl.max(gap))


KERNELS = {
    "residual": residual,
    "misfit": misfit,
    "survey": survey,
    "convex_step": convex_step,
    "whole_step": whole_step,
}


class TritonLauncher:
    block_size: int = BLOCK.value

    def __call__(self, kernel: str, types: tuple[str, str], blocks: int, *arguments: Array) -> None:
        KERNELS[kernel][(blocks,)](*arguments)
