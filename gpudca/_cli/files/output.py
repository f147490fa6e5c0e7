"""Writing files: checked before the work, and replaced in one step."""

import contextlib
import csv
import io
import os
import pathlib
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO

from .values import number


class WriteError(ValueError):
    """The work is done by then, so its result is still shown."""


def _scratch(path: pathlib.Path) -> pathlib.Path:
    return path.with_name(f".gpudca-{secrets.token_hex(4)}.partial")


def check_output(
    flag: str, path: pathlib.Path, suffixes: Sequence[str], inputs: Iterable[pathlib.Path]
) -> None:
    try:
        path.stat()
    except FileNotFoundError:
        pass
    except OSError as error:  # such as a link to itself
        raise ValueError(f"{flag} {path} cannot be written ({error.strerror}).") from None
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder; name a file.")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path} must end in one of {', '.join(suffixes)}.")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{flag} {path} is also an input; choose another name.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"{flag} {path} exists and may not be replaced; choose another name.")
    try:
        probe = _scratch(path.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"{flag} {path} cannot be written ({error.strerror}); choose another folder."
        ) from None


@contextlib.contextmanager
def replacing(path: pathlib.Path) -> Iterator[BinaryIO]:
    """`path` keeps its old content, if any, until the new one is whole."""
    name, path = path, path.resolve()
    partial = _scratch(path)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        cause = f"{name} cannot be written ({error.strerror or error}), and is as it was"
        raise WriteError(f"{cause}; free some space, or choose another folder.") from None
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{cell}" if risky and number(str(cell), ".") is None else cell


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(
        [_as_text(cell) for cell in row] for row in rows
    )
    return text.getvalue()


def write_csv(path: pathlib.Path, rows: Iterable[Sequence[object]]) -> None:
    text = as_csv(rows)
    with replacing(path) as file:  # without the mark, Excel misreads anything but ASCII
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
