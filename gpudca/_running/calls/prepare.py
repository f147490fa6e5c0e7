"""One set-up for many calls on the same matrix."""

from typing import Any

import numpy as np

from ..._arrays import restoring
from ..._operators.convert import Source
from ..._operators.prepared import Prepared
from ..._penalties import L1
from ..arguments.inputs import checked_precision
from ..setup.posing import posed
from .solve import DEFAULTS


@restoring()
def prepare(
    A: Any, *, device: str | None = None, backend: str | None = None, dtype: Any = None
) -> Any:
    """Return a stand-in for ``A`` that keeps what each call learns about the matrix.

    Pass it as ``A`` to `solve`, `solve_path`, `solve_many` or `recover`. It keeps
    the copy on a GPU, the column norms, λ_max, the 16-bit copy and the Gram matrix, each from the
    first call that needs it. Threads may share it.

    It refers to ``A`` and does not copy it. Each call reads ``A`` once to see whether it has been
    overwritten, and if so starts afresh. An answer is therefore always for ``A`` as it is now.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Anything that `solve` takes. It must be finite, also in rows that will get no weight.
    device, backend, dtype
        As for `solve`. They hold for each call that does not give its own.

    Returns
    -------
    object
        Its only public attribute is ``shape``.
    """
    settings = {"device": device, "backend": backend, "dtype": checked_precision(dtype)}
    if isinstance(A, Prepared):
        A, settings = A._matrix, A._settings | {k: v for k, v in settings.items() if v is not None}
    source = Source.of(A)
    prepared = Prepared(A, source.shape, settings)
    if source.kind != "matrix-free":  # an operator's library is known only from a call's b
        with posed(prepared, np.zeros(source.shape[0]), L1(1.0), DEFAULTS):
            pass  # it checks A, and moves it to its device
    return prepared
