"""General iterative shrinkage and thresholding, as the paper runs it.

    x⁺ = prox of P/L at x − ∇f(x)/L

L starts at Barzilai and Borwein's value. It doubles until F(x⁺) is (c/2)‖x⁺ − x‖² below the
largest of the last M values of F.
"""

import collections
from collections.abc import Callable, Iterator

from .._arrays.ops import Array
from .interface import DCProblem, Point, TrialSums

#: The paper's limits on the first L of an iteration.
_L_MIN, _L_MAX = 1e-8, 1e8
#: Where the curvature has no bound, that of the start may be far too large a unit for the paper's
#: constants. It is then lowered to this multiple of L.
_MOST_UNIT = 1e3
#: A step that still fails after this many doublings is lost in rounding.
DOUBLINGS = 200

#: A kernel's way from x, ∇f(x) and L to x⁺.
FusedTrial = Callable[[Point, Array, float], Point]


def gist(
    problem: DCProblem,
    x: Point,
    objective: float,
    M: int,
    c: float,
    fused_step: FusedTrial | None = None,
) -> Iterator[tuple[Point, TrialSums]]:
    """The iterates that follow x, where F is `objective`. They end only if no step descends."""
    f, P = problem.smooth, problem.penalty
    F = collections.deque([objective], maxlen=M)
    # The paper's constants are for columns of unit length. This carries them to other units.
    L = unit = f.typical_curvature
    while True:
        gradient = f.gradient(x)
        ceiling = ceiling_of(max(F), f.rounding)
        for _ in range(DOUBLINGS):
            if fused_step is None:
                x_new = f.at(P.prox(x.x - gradient / L, 1 / L), near=x)
            else:
                x_new = fused_step(x, gradient, L)
            sums = problem.measure_trial(x_new, x, L)
            if sums.smooth + sums.penalty <= ceiling - c * unit / 2 * sums.move:
                break
            L *= 2
        else:
            return

        x = x_new
        F.append(sums.smooth + sums.penalty)
        yield x, sums
        if sums.move == 0:
            return
        if not f.has_lipschitz:
            unit = lowered_unit(unit, L)
        L = barzilai_borwein(sums.curvature, sums.move, unit)


# Functions of plain numbers, which the CPU kernels compile as they are.


def ceiling_of(largest: float, rounding: float) -> float:
    return largest + 4 * rounding * abs(largest)


def lowered_unit(unit: float, L: float) -> float:
    return min(unit, _MOST_UNIT * L)


def barzilai_borwein(curvature: float, move: float, unit: float) -> float:
    return min(max(curvature / move, _L_MIN * unit), _L_MAX * unit)
