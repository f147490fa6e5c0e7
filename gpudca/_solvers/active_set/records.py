"""What the method works on. The records hold only numbers and C-contiguous arrays."""

from typing import Any, NamedTuple

from ..._arrays.ops import Array


class Quadratic(NamedTuple):
    """A loss whose residual is r = base + Σ xⱼ·lines[j], with a ridge term beside it.

    The lines are the columns of a matrix, and gradientⱼ = lines[j]·r. Or they are those of a Gram
    matrix, and r is the gradient itself.
    """

    lines: Array
    is_gram: bool
    base: Array
    #: The root of each diagonal entry of the Hessian, ridge included; zero for an idle feature.
    lengths: Array
    ridge: float
    #: Whether it is the loss itself, and so holds far from the start too.
    is_exact: bool


class Penalty(NamedTuple):
    #: Whatever `vectors.subgradient` and `vectors.terms` need.
    formulas: Any
    weights: Array
    #: The bounds, which always allow zero.
    lows: Array
    highs: Array
    #: How many coefficients may leave zero at no cost.
    free_count: int
    #: Whether it is separable and has no bounds, so that any coefficient may jump to any value.
    may_jump: bool


class Stages(NamedTuple):
    """Problems that are solved in turn, each from the answer to the last. A row for each."""

    settings: Array  #: LAM, GOAL, CONCAVE and PROBLEM
    thresholds: Array
    scales: Array  #: what each feature's violation is divided by
    xs: Array  #: gets the answers
    rounds: Array  #: gets how many each took
    bases: Array  #: not by stage, but one for each PROBLEM


#: λ; the stationarity to reach; zero if the stage leaves the concave part out; and −1, unless the
#: stage starts from zero on another base.
LAM, GOAL, CONCAVE, PROBLEM = range(4)


class ActiveSet(NamedTuple):
    """Each nonzero has a slot. The first SIZE of the COUNT slots are in the factor.

    The others are held at a bound, or are about to be taken in.
    """

    counts: Array
    features: Array  #: of each slot
    slots: Array  #: the rows below, with an entry for each slot
    #: W, whose leading block has WᵀW = G⁻¹ for the Hessian G of those slots.
    factor: Array
    residual: Array
    #: Infinite for a feature that has a slot or is idle, else zero.
    barred: Array
    #: The features that are near to entering.
    candidates: Array
    #: 0, 1, 2 and so on.
    order: Array
    #: Room for four vectors of features, and for one like the residual.
    spare: Array
    spare_residual: Array


#: STAGE is the one in hand, IDLE its rounds in a row that gained nothing, and STEPS the work done.
SIZE, COUNT, STAGE, IDLE, STEPS = range(5)
#: These rows move with a slot. GRADIENT is that of the loss and the ridge term.
X, GRADIENT, WEIGHT, THRESHOLD, SCALE, LENGTH, LOW, HIGH = range(8)
KEPT_ROWS = 8
#: These hold what a step needs. IMAGE is G times DIRECTION.
SLOPE, DIRECTION, IMAGE, SOLVED, LAST_SOLVED, TRIAL, TRIAL_SLOPE, INNER, OUTER = range(8, 17)
ROWS = 17
