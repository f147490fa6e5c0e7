"""How the CPU kernels are compiled."""

import functools
import hashlib
import pathlib
from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz"}


@functools.cache
def _fingerprint() -> str:
    sources = sorted(pathlib.Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that releases the GIL, cached on disk wherever a folder is writable."""
    # Numba's cache looks only at the kernel's own file, and would miss a change to its helpers.
    function.__qualname__ += f"_{_fingerprint()}"
    kernel = helper(function)
    try:
        kernel.enable_caching()
    except RuntimeError:  # a read-only install with no home folder: compile in each process
        return kernel
    return kernel


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")(function)
