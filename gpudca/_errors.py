"""The library's own exceptions and warnings."""

import contextlib
import os
import warnings

#: The package calls its own context managers through contextlib.
_INSIDE = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


class DeviceError(RuntimeError):
    """The requested device or its kernels cannot be used; the message says what is missing."""


class DeviceMemoryError(DeviceError, MemoryError):
    """The problem does not fit in the device's memory."""


class ConvergenceWarning(UserWarning):
    """A result is not a verified stationary point, or its problem has no finite minimiser."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, however deep the call is."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
