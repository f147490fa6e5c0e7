"""The settings of the built-in methods, and how each runs its algorithm of `_paper`."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._arrays import checks
from .._paper.pdcae import Extrapolation, PDCAeState
from .base import State, Task
from .continuation import early_stages
from .method import Method

#: An early stage that has not met its goal after this many iterations is near enough.
_LONGEST_STAGE = 2000


def _pdcae_states(task: Task, rule: Extrapolation, L: float, local: bool) -> Iterator[State]:
    """Those that follow the start."""
    start, seen = task.start.point, 0
    for state in task.kernels.pdcae(task, PDCAeState(start, start, L), rule, local):
        yield State.after_step(state.x, state.sums, state.t - seen)
        seen = state.t


def _checked_beta(beta: float) -> float:
    if checks.number("beta", beta) >= 1:
        raise ValueError(f"beta must lie in [0, 1), got {beta!r}; use smaller weights.")
    return float(beta)


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method. `auto/` has its routes."""

    name = "auto"
    _chooses_route = True

    def _on(self, problem: Any) -> Method:
        return GIST() if problem.suits_gist else _Backtracking()

    def _states(self, task: Task) -> Iterator[State]:
        """For a problem that has no working sets."""
        yield State.of_start(task)
        for problem, goal in early_stages(task):
            stage, end = dataclasses.replace(task, problem=problem), None
            for end in itertools.islice(self._on(problem)._states(stage), 1, _LONGEST_STAGE):
                yield end._replace(kkt=math.inf, move=math.inf, news="an early stage")
                if end.kkt <= goal:
                    break
            if end is not None:
                task = dataclasses.replace(task, start=problem.evaluate(end.x(), end.intercept))
        yield from itertools.islice(self._on(task.problem)._states(task), 1, None)


class _Backtracking(Method):
    """pDCAe with a local L, which needs no Lipschitz constant."""

    name = "pdcae"

    def _states(self, task: Task) -> Iterator[State]:
        yield State.of_start(task)
        L = task.problem.smooth.typical_curvature
        yield from _pdcae_states(task, Extrapolation(restart_every=None), L, local=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PDCAe(Method):
    """Settings of pDCAe: ``x⁺ = prox of P1/L at y − (∇f(y) − ξ(x))/L``, ``y = x + β(x − x⁻)``.

    Parameters
    ----------
    restart_every : int or None, default 200
        Restart the β sequence at every multiple of this many iterations; None for never.
    adaptive_restart : bool, default True
        Restart it whenever ``⟨y − x⁺, x⁺ − x⟩ > 0``.
    beta : float, sequence or callable, optional
        Weights in ``[0, 1)`` in place of FISTA's. A sequence is indexed, and a function called,
        with the number of iterations since the last restart; a sequence's last value repeats.
    """

    restart_every: int | None = 200
    adaptive_restart: bool = True
    beta: float | Sequence[float] | Callable[[int], float] | None = None
    name = "pdcae"
    _uses_lipschitz = _uses_parts = True

    def __post_init__(self) -> None:
        if self.restart_every is not None:
            checks.integer("restart_every", self.restart_every, minimum=1)
        checks.flag("adaptive_restart", self.adaptive_restart)
        if self.beta is not None and not callable(self.beta):
            given = checks.as_array("beta", self.beta)
            given = checks.vector("beta", given[None] if given.ndim == 0 else given)
            object.__setattr__(self, "beta", tuple(_checked_beta(beta) for beta in given))

    def _beta(self) -> float | Callable[[int], float] | None:
        """As `Extrapolation` takes it."""
        given = self.beta
        if callable(given):
            return lambda k: _checked_beta(given(k))
        if not isinstance(given, Sequence):
            return given
        return given[0] if len(given) == 1 else lambda k: given[min(k, len(given) - 1)]

    def _states(self, task: Task) -> Iterator[State]:
        yield State.at(task.start)
        rule = Extrapolation(self.restart_every, self.adaptive_restart, self._beta())
        is_unbounded = not task.problem.smooth.has_lipschitz
        yield from _pdcae_states(task, rule, task.lipschitz(), local=is_unbounded)


@dataclasses.dataclass(frozen=True)
class PDCA(Method):
    """Settings of pDCA, which is pDCAe with ``β = 0``. It has none to change."""

    name = "pdca"
    _uses_lipschitz = _uses_parts = True
    _paper_max_iter = 5000

    def _states(self, task: Task) -> Iterator[State]:
        return PDCAe(beta=0.0)._states(task)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GIST(Method):
    """Settings of GIST: ``x⁺ = prox of P/L at x − ∇f(x)/L``, with a Barzilai–Borwein ``L``.

    ``L`` doubles until ``F(x⁺) ≤ max(the last values of F) − (c/2)‖x⁺ − x‖²``.

    Parameters
    ----------
    memory : int, default 5
        How many values of ``F`` the line search remembers; 1 makes it monotone.
    sufficient_decrease : float, default 1e-4
        ``c``, for columns of unit length.
    """

    memory: int = 5
    sufficient_decrease: float = 1e-4
    name = "gist"
    _uses_prox = True

    def __post_init__(self) -> None:
        checks.integer("memory", self.memory, minimum=1)
        checks.number("sufficient_decrease", self.sufficient_decrease, above=0)

    def _states(self, task: Task) -> Iterator[State]:
        yield State.of_start(task)
        yield from task.kernels.gist(task, int(self.memory), self.sufficient_decrease)
