"""Compiled code on disk, named by a hash of all that it was made from."""

import contextlib
import functools
import hashlib
import os
import pathlib
import secrets
import threading
from collections.abc import Callable, Iterator

from .._errors import warn

_DIGEST_BYTES = 32
#: Held while a compiler is imported or runs. A fork waits for it, as the child would inherit the
#: compiler's own locks from a thread that it does not have.
COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILING.acquire,
        after_in_parent=COMPILING.release,
        after_in_child=COMPILING.release,
    )


def _folders() -> Iterator[pathlib.Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield pathlib.Path(chosen, "gpudca")
        if hasattr(os, "getuid"):  # the first may belong to another user
            yield pathlib.Path(chosen, f"gpudca-{os.getuid()}")
        return
    yield pathlib.Path(__file__).parents[1] / "_kernels" / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield pathlib.Path(home, "gpudca")


def _store(path: pathlib.Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _name(recipe: object) -> str:
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:32] + ".kernel"


def stored(recipe: object) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            whole = (folder / _name(recipe)).read_bytes()
            digest, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == digest:  # a damaged file would crash the loader
                return content
    return None


def cached(recipe: object, build: Callable[[], bytes]) -> bytes:
    """What `build` made for this `recipe`. With no writable folder, each process builds it."""
    if (content := stored(recipe)) is not None:
        return content
    with COMPILING:
        content = build()
    for folder in _folders():
        with contextlib.suppress(OSError):
            _store(folder / _name(recipe), content)
            break
    else:
        _warn_of_no_cache(next(_folders()))
    return content


@functools.cache
def _warn_of_no_cache(folder: pathlib.Path) -> None:
    warn(
        f"Compiled kernels cannot be kept in {folder}, so each process compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to.",
        RuntimeWarning,
    )
