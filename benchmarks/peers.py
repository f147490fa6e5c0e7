"""gpudca against its peers, each in a process of its own, with answers checked independently.

"first call" is a small problem in the new process, with imports and any compilation. "seconds" is
the problem itself after that, with all set-up: the median over rounds in which the solvers take
turns. A solver that takes over 30 s is timed once.
"""

import argparse
import contextlib
import importlib.util
import pathlib
import shutil
import subprocess

from parts.common import hardware, print_table, write_json
from parts.contenders import CONTENDERS
from parts.model_contenders import MODEL_CONTENDERS
from parts.r_contenders import R_CONTENDERS
from parts.trials import CASES, Row, SolverProcess, contenders_of, timed_in_turns

_SOLVERS = CONTENDERS | MODEL_CONTENDERS | R_CONTENDERS

_DEFAULT_CASES = [
    *("log-4", "l1-l2-4"),
    *(name for name in CASES if not name.startswith(("log-", "l1-l2-"))),
]


def _is_installed(package: str) -> bool:
    if not package.startswith("R:"):
        return importlib.util.find_spec(package) is not None
    command = ["Rscript", "-e", f"library({package[2:]})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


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
        small, offered = CASES[name][1](), contenders_of(name)
        present = (who for who in options.solvers if who in offered and who not in absent)
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(contextlib.closing(SolverProcess(name, who, options.limit)))
                for who in present
                if offered[who].offers(small)
            ]
            found = [
                row
                for tol in options.tols
                for row in timed_in_turns(processes, tol, options.rounds)
            ]
        _print(name, found)
        write_json(options.output, {"hardware": hardware(), "rows": (rows := rows + found)})
    if rows:
        _plot(rows, options.output.with_suffix(".png"))


if __name__ == "__main__":
    main()
