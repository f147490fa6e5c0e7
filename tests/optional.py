"""Libraries that a host with a GPU may lack. A test that uses an absent one is skipped."""

import importlib

import pytest

#: A module of tests that imports one of these itself is skipped whole, where that is absent.
LIBRARIES = (
    *("array_api_strict", "cuda", "dask", "h5py", "matplotlib", "nbformat", "openpyxl"),
    *("pandas", "pyarrow", "pylops", "torch", "xlwt", "zarr"),
)


class _Absent:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks for fixtures and marks
            raise AttributeError(attribute)
        pytest.skip(f"it needs {self._name}")


def optional(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return _Absent(name)
