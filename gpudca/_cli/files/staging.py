"""Any input as a plain file that can be read twice: pipes are saved, and compression undone."""

import bz2
import contextlib
import dataclasses
import gzip
import lzma
import math
import pathlib
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from ..._arrays import HOST, memory


def _only_member(path: pathlib.Path, mode: str) -> IO[bytes] | None:
    """Of a zip archive. NumPy's files and workbooks are archives too, and stay whole."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
        return archive.open(names[0]) if len(names) == 1 and names[0][-4:] != ".npy" else None


_OPENERS: dict[bytes, Any] = {
    b"PK\x03\x04": _only_member,
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BLOCK = 2**22


@dataclasses.dataclass(frozen=True)
class File:
    #: As the user knows it.
    name: str
    path: pathlib.Path
    #: Where more files may be made; it goes when the input is closed.
    scratch: pathlib.Path

    def __str__(self) -> str:
        return self.name

    @property
    def suffix(self) -> str:
        return pathlib.Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", self.name.lower())).suffix

    def start(self, size: int = 16) -> bytes:
        with self.path.open("rb") as file:
            return file.read(size)

    def beside(self, name: str) -> "File":
        return dataclasses.replace(self, path=self.scratch / name)


def _saved(stream: IO[bytes], file: File) -> File:
    """A small compressed file may hold more than there is room for."""
    room = min(memory.free_bytes(HOST) or math.inf, shutil.disk_usage(file.scratch).free / 2)
    with file.path.open("wb") as out:
        while block := stream.read(_BLOCK):
            if out.tell() + len(block) > room:
                raise MemoryError(
                    f"{file} holds more than the {memory.size_text(room)} that are free."
                )
            out.write(block)
    return file


def _unpacked(file: File) -> File:
    opener = next(
        (found for magic, found in _OPENERS.items() if re.match(magic, file.start())), None
    )
    try:
        if opener is None or (stream := opener(file.path, "rb")) is None:
            return file
        with stream:
            return _saved(stream, file.beside("unpacked"))
    except (
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
        OSError,
    ) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"{file} is damaged, locked or cut short ({error}).") from None


@contextlib.contextmanager
def opened(path: pathlib.Path) -> Iterator[File]:
    """`-` is standard input. A memory map of the file outlives this."""
    with tempfile.TemporaryDirectory(prefix="gpudca-", ignore_cleanup_errors=True) as scratch:
        file = File(str(path), path, pathlib.Path(scratch))
        if str(path) == "-":
            named = dataclasses.replace(file, name="standard input")
            file = _saved(sys.stdin.buffer, named.beside("piped"))
        elif not path.is_file():
            with path.open("rb") as stream:
                file = _saved(stream, file.beside("piped"))
        yield _unpacked(file)


@contextlib.contextmanager
def reading(file: File) -> Iterator[None]:
    """Another library's parser fails in many ways on a damaged file; each becomes one line."""
    try:
        yield
    except (MemoryError, ImportError, PermissionError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise ValueError(f"{file} cannot be read: {error or type(error).__name__}") from None
