"""gpudca against its peers, each in a process of its own, with answers checked independently.

"first call" is a small problem in the new process, with imports and any compilation. "seconds" is
the problem itself after that, with all set-up; short runs give the median of three, and brief ones
of 31.
"""

import argparse
import importlib.util
import multiprocessing
import pathlib
import statistics
import warnings
from typing import Any

import cases
import numpy as np
from common import hardware, pass_seconds, peak_memory, print_table, timed, write_json
from contenders import CONTENDERS, Contender
from model_cases import MODEL_CASES
from model_contenders import MODEL_CONTENDERS

CASES, _SOLVERS = cases.CASES | MODEL_CASES, CONTENDERS | MODEL_CONTENDERS

_DEFAULT_CASES = [
    *("log-4", "l1-l2-4"),
    *(name for name in CASES if not name.startswith(("log-", "l1-l2-"))),
]
_SHORT, _BRIEF = 12.0, 0.2  # seconds


def _contenders(name: str) -> dict[str, Contender]:
    return MODEL_CONTENDERS if name in MODEL_CASES else CONTENDERS


def _measure(name: str, who: str, tols: list[float], results: Any) -> None:
    """Runs in the contender's process, and sends back one row per tolerance."""
    warnings.simplefilter("ignore")
    contender = _contenders(name)[who]
    small = contender.prepare(CASES[name][1]())
    first = timed(lambda: contender.run(small, 0.1 if "skglm" in who else 1e-3))[0]
    case = contender.prepare(CASES[name][0]())
    for tol in tols:
        is_calibrated = contender.calibrated and case.job != "cv"
        for setting in tol * 0.1 ** np.arange(9 if is_calibrated else 1):
            with peak_memory() as memory:
                seconds, xs = timed(lambda tol=setting: contender.run(case, tol))
            objectives, gaps = case.measures(xs).T
            if gaps.max() <= tol or seconds > _SHORT:
                break
        repeats = range(0 if seconds > _SHORT else 2 if seconds > _BRIEF else 30)
        more = [timed(lambda tol=setting: contender.run(case, tol))[0] for _ in repeats]
        row = {"case": name, "solver": who, "tol": tol, "first_call": first}
        row["seconds"] = statistics.median([seconds, *more])
        row |= {"objective": objectives.mean(), "stationarity": gaps.max()}
        row |= {
            "nonzeros": int(np.count_nonzero(xs[~np.isnan(xs[:, 0])][-1])),
            "memory": memory["extra"] / case.bytes,
        }
        if who.startswith("gpudca") and case.penalty in ("log", "l1-l2"):
            row["passes"] = row["seconds"] / pass_seconds(case.A)
        results.send(row)


def _rows(name: str, who: str, tols: list[float], limit: float) -> list[dict[str, Any]]:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process, rows = context.Process(target=_measure, args=(name, who, tols, sender)), []
    process.start()
    sender.close()
    try:
        while len(rows) < len(tols) and receiver.poll(limit):
            rows.append(receiver.recv())
        if len(rows) < len(tols):
            print(f"{who} did not finish {name} in {limit:g} s.")
    except EOFError:
        print(f"{who} failed on {name}.")
    finally:
        process.kill()
        process.join()
    return rows


def _print(name: str, rows: list[dict[str, Any]]) -> None:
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


def _plot(rows: list[dict[str, Any]], path: pathlib.Path) -> None:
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
    parser.add_argument("--output", type=pathlib.Path, default="results/peers.json")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    absent = [who for who in options.solvers if not importlib.util.find_spec(_SOLVERS[who].package)]
    if absent:
        print(f"Skipped, not installed: {', '.join(absent)}\n")
    rows: list[dict[str, Any]] = []
    for name in options.cases:
        small, found = CASES[name][1](), []
        for who in options.solvers:
            contender = _contenders(name).get(who)
            if who not in absent and contender and contender.offers(small):
                found += _rows(name, who, options.tols, options.limit)
        _print(name, found)
        write_json(options.output, {"hardware": hardware(), "rows": (rows := rows + found)})
    if rows:
        _plot(rows, options.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
