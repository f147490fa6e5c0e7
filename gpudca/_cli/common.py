"""What the commands share: their options, and Ctrl-C during a solve."""

import argparse
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .._arrays import Place
from .._arrays.place import choose_place
from .._losses import LOSSES
from .._losses.likelihood import CoupledLoss
from .._penalties import PENALTIES
from .._running.job import INTERRUPT
from .._solvers import METHODS
from .files.output import WriteError
from .messages import BAD_INPUT, INTERRUPTED, NO_DEVICE, NOT_CONVERGED, note

EXIT_CODES = f"""exit codes:
  0    converged
  {BAD_INPUT}    bad input
  {NOT_CONVERGED}    not converged; the last point is written all the same
  {NO_DEVICE}    the device cannot be used
  {INTERRUPTED}  Ctrl-C; the best point so far is written"""


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def listing(what: str) -> dict[str, Any]:
    """The keywords of a flag that takes any number of words."""
    return {"nargs": "+", "action": "extend", "default": [], "metavar": what}


def add_model_arguments(parser: argparse.ArgumentParser, penalty: str, search: bool = False) -> Any:
    """Returns the groups of solver and model options, for the command to extend."""
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", default="auto", choices=METHODS, help="default: auto")
    solver.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ... or auto")
    solver.add_argument("--tol", type=float, help="stationarity to reach (default: 1e-3)")
    solver.add_argument("--max-iter", type=int, metavar="N", help="default: 20000")
    model = parser.add_argument_group("model")
    model.add_argument(
        "--penalty",
        default=penalty,
        choices=["auto"] * search + [*PENALTIES],
        help=f"default: {penalty}" + ("; auto chooses between l1 and mcp" if search else ""),
    )
    shaped = {name: cls._shape_name for name, cls in PENALTIES.items() if cls._shape_name}
    shapes = ", ".join(f"{shape} ({name})" for name, shape in shaped.items())
    model.add_argument(
        "--gamma",
        type=number_or_auto if search else float,
        help=f"the penalty's shape: {shapes}" + ("; auto cross-validates it" if search else ""),
    )
    losses = [name for name, cls in LOSSES.items() if search or not issubclass(cls, CoupledLoss)]
    model.add_argument("--loss", choices=losses, help="default: squared, or logistic for labels")
    model.add_argument("--ridge", type=float, default=0.0, help="adds ridge/2 times |x|^2")
    model.add_argument("--positive", action="store_true", help="allow no negative coefficient")
    return solver, model


def add_text_arguments(group: Any) -> None:
    group.add_argument("--encoding", help="of a text file (default: detected)")
    group.add_argument("--delimiter", help="a character, 'tab' or 'space' (default: detected)")
    group.add_argument("--decimal", choices=(".", ","), metavar=".|,", help="default: detected")
    group.add_argument("--skip-rows", type=int, metavar="N", help="lines to pass over at the top")
    group.add_argument(
        "--skip-footer",
        type=int,
        metavar="N",
        help="rows to pass over at the end (default: totals)",
    )
    group.add_argument(
        "--row-labels",
        action=argparse.BooleanOptionalAction,
        help="whether the first column labels the rows (default: detected)",
    )
    group.add_argument(
        "--na", help="your own codes for a missing value, such as -999", **listing("TEXT")
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook; or its number, from 1")


def solver_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """Also refuses a missing GPU, before a large file is read."""
    choose_place(Place(), options.device, getattr(options, "backend", None))
    return {
        name: getattr(options, name) for name in ("method", "device", "tol", "max_iter", "ridge")
    }


@contextlib.contextmanager
def gentle_interrupt() -> Iterator[threading.Event]:
    """Inside, Ctrl-C ends the solves at their current points; a second one ends the program."""
    pressed = threading.Event()

    def handle(*details: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()
        INTERRUPT.set()

    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, handle) if in_main else None
    try:
        yield pressed
    finally:
        INTERRUPT.clear()
        if in_main:
            signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def about(files: str) -> Iterator[None]:
    """The library's refusals then name them."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{files}: {error}") from None


def written(write: Callable[[], object]) -> dict[str, Any]:
    """Nothing, or the keys of the error, to go with a result that is shown all the same."""
    try:
        write()
    except WriteError as error:
        return {"error": str(error), "exit_code": BAD_INPUT}
    return {}


def exit_code(converged: bool, pressed: threading.Event, failure: dict[str, Any]) -> int:
    if failure:
        note(f"error: {failure['error']}")
        return BAD_INPUT
    return INTERRUPTED if pressed.is_set() else 0 if converged else NOT_CONVERGED
