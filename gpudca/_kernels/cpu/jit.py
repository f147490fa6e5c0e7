"""How the CPU kernels are compiled."""

import contextlib
import functools
import hashlib
import pathlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz"}


class _QuickCache(FunctionCache):
    """Loads a kernel without first importing all of Numba's compiler, which takes far longer."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a Numba whose insides differ
            return super().load_overload(sig, target_context)


@functools.cache
def _fingerprint() -> str:
    sources = sorted(pathlib.Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that releases the GIL, cached on disk wherever a folder is writable."""
    # Numba's cache looks only at the kernel's own file, and would miss a change to its helpers.
    function.__qualname__ += f"_{_fingerprint()}"
    kernel = helper(function)
    # It fails on a read-only install with no home folder; each process then compiles for itself.
    with contextlib.suppress(RuntimeError):
        kernel._cache = _QuickCache(function)
    return kernel


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")(function)
