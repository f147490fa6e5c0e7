"""gpudca against its peers, each in a process of its own, with answers checked independently.

"first call" is a small problem in the new process, with imports and any compilation. "seconds" is
the problem itself after that, with all set-up: the median over rounds in which the solvers take
turns. A solver that takes over 30 s is timed once.
"""

import argparse
import contextlib
import importlib.util
import itertools
import multiprocessing
import pathlib
import shutil
import statistics
import subprocess
import warnings
from typing import Any

import cases
import numpy as np
import threadpoolctl
from common import hardware, pass_seconds, peak_memory, print_table, timed, write_json
from contenders import CONTENDERS, Contender, SelfTimed
from model_cases import MODEL_CASES
from model_contenders import MODEL_CONTENDERS
from r_cases import R_CASES
from r_contenders import R_CONTENDERS

CASES = cases.CASES | MODEL_CASES | R_CASES
_SOLVERS = CONTENDERS | MODEL_CONTENDERS | R_CONTENDERS

_DEFAULT_CASES = [
    *("log-4", "l1-l2-4"),
    *(name for name in CASES if not name.startswith(("log-", "l1-l2-"))),
]
_LONG = 30.0  # seconds; a solver that takes longer is timed once
_TURN = 0.3  # seconds; a quicker solver fills its turn with repeats
_MOST_TIGHTENINGS = 9

Row = dict[str, Any]


def _contenders(name: str) -> dict[str, Contender]:
    if name in R_CASES:
        return R_CONTENDERS
    return MODEL_CONTENDERS if name in MODEL_CASES else CONTENDERS


def _is_installed(package: str) -> bool:
    if not package.startswith("R:"):
        return importlib.util.find_spec(package) is not None
    command = ["Rscript", "-e", f"library({package[2:]})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


class _Trial:
    """One solver on one case. It lives in that solver's process."""

    def __init__(self, name: str, who: str) -> None:
        self.contender = contender = _contenders(name)[who]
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
            objectives, gaps = self.case.measures(xs).T
            if gaps.max() <= tol or seconds > _LONG:
                break
        row = self.heading | self._times(seconds) | {"tol": tol}
        row |= {"objective": objectives.mean(), "stationarity": gaps.max()}
        row["nonzeros"] = int(np.count_nonzero(xs[~np.isnan(xs[:, 0])][-1]))
        return row | {"memory": memory["extra"] / self.case.bytes}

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


class _Process:
    """The process of a `_Trial`, which sleeps between requests."""

    def __init__(self, name: str, who: str, limit: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.name, self.who, self.limit = name, who, limit
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(name, who, theirs), daemon=True)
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


def _rows(processes: list[_Process], tol: float, rounds: int) -> list[Row]:
    """The solvers take turns, so that a machine whose speed drifts slows them all alike."""
    rows = {process: row for process in processes if (row := process.ask("check", tol))}
    turns: dict[_Process, list[Row]] = {process: [] for process in rows}
    for _, process in itertools.product(range(rounds), rows):
        if rows[process]["seconds"] < _LONG and (turn := process.ask("turn")):
            turns[process].append(turn)
    for process, own in turns.items():
        for key in own[0] if own else ():
            rows[process][key] = statistics.median(turn[key] for turn in own)
    return list(rows.values())


def _print(name: str, rows: list[Row]) -> None:
    ours = {row["tol"]: row for row in rows if row["solver"] == "gpudca"}
    table = []
    for row in rows:
        base = ours.get(row["tol"], row)
        table.append(
            [
                *(row["solver"], f"{row['tol']:g}", f"{row['seconds']:.3g}"),
                f"{row['seconds'] / base['seconds']:.1f}",
                f"{row['passes']:.0f}" if "passes" in row else "",
                f"{row['objective']:.7g} ({row['objective'] / base['objective'] - 1:+.1e})",
                *(f"{row['stationarity']:.1e}", row["nonzeros"]),
                *(f"{row['memory']:.2f}", f"{row['first_call']:.1f}"),
            ]
        )
    print(f"{name}\n")
    header = ["solver", "tol", "seconds", "× gpudca", "passes", "mean objective"]
    print_table(
        [*header, "worst stationarity", "last nonzeros", "extra memory / A", "first call"], table
    )


def _plot(rows: list[Row], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(row["case"] for row in rows))
    figure = Figure((5.2 * len(names), 3.8), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for colour, who in enumerate(_SOLVERS):
            own = [
                (r["seconds"], r["stationarity"])
                for r in rows
                if (r["case"], r["solver"]) == (name, who)
            ]
            if own:
                ax.loglog(*zip(*own, strict=True), "o-", color=f"C{colour}", label=who)
        ax.set(title=name, xlabel="seconds", ylabel="stationarity, checked independently")
        ax.grid(alpha=0.25, which="both")
        ax.legend()
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases",
        nargs="+",
        default=_DEFAULT_CASES,
        choices=CASES,
        metavar="CASE",
        help=", ".join(CASES),
    )
    parser.add_argument("--solvers", nargs="+", default=list(_SOLVERS), choices=_SOLVERS)
    parser.add_argument(
        "--tols", nargs="+", type=float, default=[1e-3], help="several give a curve"
    )
    parser.add_argument(
        "--limit", type=float, default=900, help="seconds for one solver on one case"
    )
    parser.add_argument("--rounds", type=int, default=5, help="of each solver in turn")
    parser.add_argument("--output", type=pathlib.Path, default="results/peers.json")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    absent = [who for who in options.solvers if not _is_installed(_SOLVERS[who].package)]
    if absent:
        print(f"Skipped, not installed: {', '.join(absent)}\n")
    rows: list[Row] = []
    for name in options.cases:
        small, offered = CASES[name][1](), _contenders(name)
        present = (who for who in options.solvers if who in offered and who not in absent)
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(contextlib.closing(_Process(name, who, options.limit)))
                for who in present
                if offered[who].offers(small)
            ]
            found = [row for tol in options.tols for row in _rows(processes, tol, options.rounds)]
        _print(name, found)
        write_json(options.output, {"hardware": hardware(), "rows": (rows := rows + found)})
    if rows:
        _plot(rows, options.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
