"""`gpudca solve`."""

import argparse
import pathlib
from typing import Any

import numpy as np

from .._arrays import checks
from .._penalties import named_penalty
from .._running.arguments.inputs import Options
from .._running.calls.recover import recover_quietly
from .._running.calls.solve import DEFAULTS, solve_quietly
from .._running.outcome.result import Result
from . import common
from .files import output
from .messages import note, print_json, printable, with_flags

HELP = """Solve a problem stored in files.

It minimises loss(A x, b) + penalty(x), the loss being a sum over the rows.
A and b come from one file or two: .npy (memory-mapped), .npz (dense or sparse),
MATLAB .mat, Matrix Market .mtx, LIBSVM, Excel, Parquet or delimited text.
Any may be compressed, and - is standard input.

examples:
  gpudca solve problem.mat --penalty l1-l2 --lam 5e-4 --device cuda --output x.npy
  gpudca solve A.npy b.txt --penalty mcp --lam 0.1 --output x.csv
  gpudca solve problem.npz --noise 0.05 --output x.npy"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=pathlib.Path, help="holds A, or both A and b")
    parser.add_argument("b_file", type=pathlib.Path, nargs="?", help="holds b")
    strength = parser.add_mutually_exclusive_group(required=True)
    strength.add_argument("--lam", type=float, help="the penalty's strength")
    strength.add_argument(
        "--noise",
        type=float,
        help="find the strength at which |A x - b| is this; 0 for an exact fit",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=pathlib.Path,
        help="for x: .npy, .csv, .txt; with the intercept: .npz, .mat",
    )
    solver, model = common.add_model_arguments(parser, penalty="l1-l2")
    model.add_argument("--fit-intercept", action="store_true", help="add an unpenalised intercept")
    solver.add_argument(
        "--backend", choices=("numpy", "cupy", "torch"), help="default: any that fits"
    )
    solver.add_argument("--dtype", choices=("float32", "float64"), help="default: that of A")
    solver.add_argument("--max-time", type=float, metavar="SECONDS", help="default: no limit")
    files = parser.add_argument_group("files")
    files.add_argument("--a-name", metavar="NAME", help="the variable that is A (default: A or X)")
    files.add_argument("--b-name", metavar="NAME", help="the variable or column that is b (b or y)")
    common.add_text_arguments(files)


def _write(path: pathlib.Path, result: Result) -> None:
    import scipy.io

    suffix = path.suffix.lower()
    with output.replacing(path) as file:
        if suffix == ".npy":
            np.save(file, result.x)
        elif suffix == ".npz":
            np.savez(file, x=result.x, intercept=result.intercept)
        elif suffix == ".mat":
            scipy.io.savemat(file, {"x": result.x, "intercept": result.intercept}, oned_as="column")
        else:
            file.writelines(f"{value!r}\n".encode() for value in result.x.tolist())


def run(options: argparse.Namespace) -> int:
    from .files.matrices import read_problem

    lam = 1.0 if options.lam is None else options.lam
    noise = None if options.noise is None else checks.number("--noise", options.noise)
    penalty = named_penalty(options.penalty, lam, options.gamma, positive=options.positive)
    keywords = common.solver_keywords(options) | {"loss": options.loss or "squared"}
    keywords |= {k: getattr(options, k) for k in ("fit_intercept", "backend", "dtype", "max_time")}
    Options.checked(penalty, DEFAULTS | keywords)
    if options.output:
        inputs = filter(None, (options.file, options.b_file))
        output.check_output(
            "--output", options.output, (".npy", ".npz", ".mat", ".csv", ".txt"), inputs
        )
    (A, a_origin), (b, b_origin) = read_problem(options.file, options.b_file, options)
    with common.gentle_interrupt() as pressed:
        with common.about(" and ".join(map(str, filter(None, (options.file, options.b_file))))):
            if noise is None:
                fit = solve_quietly(A, b, penalty, keywords)
            else:
                fit = recover_quietly(A, b, penalty, noise, keywords)
        result, trouble = fit.result, fit.trouble
        failure = common.written(lambda: _write(options.output, result)) if options.output else {}

    summary: dict[str, Any] = {"status": result.status, "converged": result.converged}
    summary |= {
        "a_from": a_origin,
        "b_from": b_origin,
        "rows": A.shape[0],
        "columns": A.shape[1],
        "nonzeros": int(np.count_nonzero(result.x)),
    }
    summary |= {name: value for name, value in vars(result).items() if name not in ("x", "history")}
    summary["output"] = str(options.output) if options.output and not failure else None
    if options.json:
        print_json(summary | failure)
    else:
        hidden = ("converged", "" if options.fit_intercept else "intercept")
        for name, value in summary.items():
            if name not in hidden and value is not None:
                print(
                    f"{name:<13}{value:.8g}"
                    if isinstance(value, float)
                    else f"{name:<13}{printable(value)}"
                )
    if pressed.is_set():
        note("interrupted; the result is the best point so far.")
    elif trouble:
        note(f"warning: {with_flags(trouble, 'solve')}")
    return common.exit_code(result.converged, pressed, failure)
