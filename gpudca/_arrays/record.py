"""Objects that compiled code can work on."""


class Record:
    """Its methods run as they are on NumPy, and the CPU kernels compile the very same source.

    A kernel sees the attributes that are numbers, C-contiguous arrays, records or tuples of those.
    It can give a number another value, and write into an array. `_kernels/cpu/compiler` says what
    part of Python such methods may use.
    """
