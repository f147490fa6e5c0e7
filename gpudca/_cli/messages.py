"""Exit codes, and what goes to the terminal. It imports nothing slow, so Ctrl-C is safe at once."""

import importlib
import json
import math
import re
import sys
from typing import Any

FAULT, BAD_INPUT, NOT_CONVERGED, NO_DEVICE, INTERRUPTED = 1, 2, 3, 4, 130
#: They are part of the spelling in Persian and other scripts.
_JOINERS = "\u200c\u200d"
#: The library's remedies, as the command line has them.
_FLAGS = {
    "penalty='auto' or standardize=True": "--standardize",
    "standardize=True": "--standardize",
    "lower min_ratio": "give a smaller --alpha",
    "max_iter or tol": "--max-iter or --tol",
    "Raise tol": "Raise --tol",
    "method='auto'": "--method auto",
    "method='gist'": "--method gist",
    "dtype='float64'": "--dtype float64",
    "Add a ridge term": "Add --ridge",
    "give the unpenalised ones positive penalty_weights": "leave --unpenalised out",
    "intervals='split'": "--intervals split",
    "l1_ratio": "--l1-ratio",
    "pass the strengths yourself": "give --alpha",
}
_LESS_MEMORY = {
    "solve": "a sparse format, or .npy, which is read in blocks",
    "fit": "fewer rows, or --ignore",
}


def with_flags(message: str, command: str) -> str:
    for remedy, flag in _FLAGS.items():
        message = message.replace(remedy, flag)
    less = "--device cpu" if "on cuda" in message else _LESS_MEMORY.get(command, "a smaller file")
    return re.sub(r"(?<=is free\. )Use .*", f"Use {less}.", message)


def printable(text: object) -> str:
    """With escapes in place of whatever a terminal would obey."""
    return "".join(c if c.isprintable() or c in _JOINERS else repr(c)[1:-1] for c in str(text))


def note(message: str) -> None:
    """One line on standard error."""
    print("gpudca: " + printable(" ".join(message.split())), file=sys.stderr)


def listed(names: list[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def print_json(summary: Any) -> None:
    """Strict JSON, which has no NaN, infinity or complex numbers."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(summary), indent=2))


def need(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}, which comes with the "cli" extra: pip install {module}'
        ) from error
