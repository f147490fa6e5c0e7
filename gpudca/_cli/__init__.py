"""The command line: parsing, and turning errors into one line and an exit code.

The commands are imported inside `main`, where Ctrl-C is handled.
"""

import argparse
import contextlib
import importlib
import io
import json
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from .. import __version__
from .._errors import DeviceError
from .messages import BAD_INPUT, INTERRUPTED, NO_DEVICE, note, with_flags

_COMMANDS = ("solve", "fit", "predict", "demo", "doctor")
_LISTING = (
    "--ignore",
    "--categorical",
    "--unpenalised",
    "--reference",
    "--keep",
    "--times",
    "--na",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    from .common import EXIT_CODES

    parser = _Parser(
        prog="gpudca", description="Sparse recovery and regression with nonconvex penalties."
    )
    parser.add_argument("--version", action="version", version=f"gpudca {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(
            name,
            help=module.HELP.partition("\n")[0],
            description=module.HELP,
            epilog=EXIT_CODES if name in ("solve", "fit") else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation that works today would clash with a later flag
        )
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
        command.set_defaults(run=module.run)
    return parser


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """A flag that takes several words gives back the files at its end, if they are missed."""
    try:
        return _parser().parse_args(arguments)
    except ValueError as error:
        if "arguments are required" not in str(error):
            raise
    kept: list[str] = []
    moved: list[str] = []
    for word, run in _runs(arguments):
        files = len(run)
        while word in _LISTING and files > 1 and _is_a_file(run[files - 1]):
            files -= 1
        if word in _LISTING:
            kept, moved = kept + run[files:], [*moved, word, *run[:files]]
        else:
            kept += [word, *run]
    return _parser().parse_args(kept + moved)


def _runs(arguments: Sequence[str]) -> list[tuple[str, list[str]]]:
    """The command and each flag, with the words that follow it."""
    found: list[tuple[str, list[str]]] = []
    for word in arguments:
        if not found or re.match(r"--|-[a-z]", word):
            found.append((word, []))
        else:
            found[-1][1].append(word)
    return found


def _is_a_file(word: str) -> bool:
    has_suffix = re.search(r"\.(csv|tsv|txt|xlsx?|parquet|json|gz|zip)$", word, re.IGNORECASE)
    return bool(has_suffix) or word == "-" or (os.path.exists(word) and not os.path.isdir(word))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    note(f"warning: {message}")


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C ends as KeyboardInterrupt, even if a library turns it into an error of its own."""
    pressed = threading.Event()

    def handle(*details: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, handle) if in_main else None
    try:
        yield
    finally:
        if in_main:
            signal.signal(signal.SIGINT, previous)
        if pressed.is_set():
            raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a column's name may not fit the terminal
            stream.reconfigure(errors="backslashreplace")
    try:
        with _interruptible(), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            options = _parsed(arguments)
            code: int = options.run(options)
            sys.stdout.flush()
            return code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        code, message = INTERRUPTED, "interrupted; nothing more was written."
    except (MemoryError, ValueError, TypeError, ImportError) as error:
        on_gpu = isinstance(error, DeviceError) and "on cuda" in str(error)
        code, message = NO_DEVICE if on_gpu else BAD_INPUT, str(error) or "out of memory."
    except DeviceError as error:
        code, message = NO_DEVICE, str(error)
    except OSError as error:
        code = BAD_INPUT
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    message = with_flags(message, arguments[0] if arguments else "")
    note(f"error: {message}")
    if "--json" in arguments:
        print(json.dumps({"error": " ".join(message.split()), "exit_code": code}))
    return code
