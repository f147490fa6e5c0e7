"""Exit codes, and what goes to the terminal. It imports nothing slow, so Ctrl-C is safe at once."""

import importlib
import json
import math
import sys
from typing import Any

FAULT, BAD_INPUT, NOT_CONVERGED, NO_DEVICE, INTERRUPTED = 1, 2, 3, 4, 130


def printable(text: object) -> str:
    """With escapes in place of whatever a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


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
