"""Times solvers on a case, each in a process of its own, and checks their answers."""

import itertools
import multiprocessing
import pathlib
import statistics
import sys
import warnings
from typing import Any
from unittest import mock

import numpy as np
import threadpoolctl

from . import cases
from .common import pass_seconds, peak_memory, timed
from .contenders import CONTENDERS, Contender, SelfTimed
from .model_cases import MODEL_CASES
from .model_contenders import MODEL_CONTENDERS
from .r_cases import R_CASES
from .r_contenders import R_CONTENDERS

CASES = cases.CASES | MODEL_CASES | R_CASES

_LONG = 30.0  # seconds; a solver that takes longer is timed once
_TURN = 0.3  # seconds; a quicker solver fills its turn with repeats
_MOST_TIGHTENINGS = 9

Row = dict[str, Any]


def contenders_of(name: str) -> dict[str, Contender]:
    if name in R_CASES:
        return R_CONTENDERS
    return MODEL_CONTENDERS if name in MODEL_CASES else CONTENDERS


class _Trial:
    """One solver on one case. It lives in that solver's process."""

    def __init__(self, name: str, who: str) -> None:
        self.contender = contender = contenders_of(name)[who]
        small = contender.prepare(CASES[name][1]())
        first = timed(lambda: contender.run(small, 0.1 if "skglm" in who else 1e-3))[0]
        self.case = contender.prepare(CASES[name][0]())
        threadpoolctl.threadpool_limits(self.case.threads)
        self.heading = {"case": name, "solver": who, "first_call": first}
        self.counts_passes = who.startswith("gpudca") and self.case.penalty in ("log", "l1-l2")

    def _run(self) -> tuple[float, np.ndarray]:
        seconds, found = timed(lambda: self.contender.run(self.case, self.setting))
        return found if isinstance(found, SelfTimed) else (seconds, found)

    def _times(self, seconds: float) -> Row:
        passes = {"passes": seconds / pass_seconds(self.case.A)} if self.counts_passes else {}
        return {"seconds": seconds} | passes

    def check(self, tol: float) -> Row:
        """Find the solver's setting for `tol`, and measure its answer."""
        is_calibrated = self.contender.calibrated and self.case.job != "cv"
        for tightenings in range(_MOST_TIGHTENINGS if is_calibrated else 1):
            self.setting = tol * 0.1**tightenings
            with peak_memory() as memory:
                seconds, xs = self._run()
            objectives, stationarities = self.case.measures(xs).T
            if stationarities.max() <= tol or seconds > _LONG:
                break
        row = self.heading | self._times(seconds) | {"tol": tol}
        row |= {"objective": objectives.mean(), "stationarity": stationarities.max()}
        row["nonzeros"] = int(np.count_nonzero(xs[~np.isnan(xs[:, 0])][-1]))
        return row | {"memory": memory["extra"] / self.case.bytes, "extra_bytes": memory["extra"]}

    def turn(self) -> Row:
        """Time it again at that setting."""
        times: list[float] = []
        while sum(times) < _TURN:
            times.append(self._run()[0])
        return self._times(statistics.median(times))


def _serve(name: str, who: str, connection: Any) -> None:
    warnings.simplefilter("ignore")
    connection.poll(None)  # warming up any sooner would disturb the solver being timed
    trial = _Trial(name, who)
    while True:
        method, *arguments = connection.recv()
        connection.send(getattr(trial, method)(*arguments))


class SolverProcess:
    """The process of a `_Trial`, which sleeps between requests."""

    def __init__(
        self, name: str, who: str, limit: float, source: pathlib.Path | None = None
    ) -> None:
        """`source` is a folder with another gpudca to run."""
        context = multiprocessing.get_context("spawn")
        self.name, self.who, self.limit = name, who, limit
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(name, who, theirs), daemon=True)
        with mock.patch.object(sys, "path", [str(source), *sys.path] if source else sys.path):
            self.process.start()
        theirs.close()

    def ask(self, *request: Any) -> Row | None:
        """The answer, or None once the solver has failed or run out of time."""
        if self.connection.closed:
            return None
        try:
            self.connection.send(request)
            if self.connection.poll(self.limit):
                return self.connection.recv()
            print(f"{self.who} did not finish {self.name} in {self.limit:g} s.")
        except (EOFError, ConnectionError):
            print(f"{self.who} failed on {self.name}.")
        self.close()
        return None

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def timed_in_turns(processes: list[SolverProcess], tol: float, rounds: int) -> list[Row]:
    """The solvers take turns, so that a machine whose speed drifts slows them all alike."""
    rows = {process: row for process in processes if (row := process.ask("check", tol))}
    turns: dict[SolverProcess, list[Row]] = {process: [] for process in rows}
    for _, process in itertools.product(range(rounds), rows):
        if rows[process]["seconds"] < _LONG and (turn := process.ask("turn")):
            turns[process].append(turn)
    for process, own in turns.items():
        for key in own[0] if own else ():
            rows[process][key] = statistics.median(turn[key] for turn in own)
    return list(rows.values())
