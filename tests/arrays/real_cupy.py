"""Our calls into CuPy, and its stand-in, checked against the installed CuPy.

The stand-in has taken CuPy's name in the tests' process, so `test_gpus.py` runs this as a script.
"""

import ast
import importlib
import inspect
import pathlib
import runpy
import types
from unittest import mock

import cupy
import numpy as np

import gpudca
from emulated import cupy_package
from gpudca._arrays import settings

TREES = [ast.parse(path.read_text()) for path in pathlib.Path(gpudca.__file__).parent.rglob("*.py")]
#: The names under which the source reaches CuPy.
ROOTS = {
    "cupy": "cupy",
    "cupyx": "cupyx",
    "runtime": "cupy.cuda.runtime",
    "cupy_products": "cupy._core._routines_linalg",
    "xp": "array_api_compat.cupy",
    "self.xp": "array_api_compat.cupy",
    "ops.namespace()": "array_api_compat.cupy",
    "namespace()": "array_api_compat.cupy",
}
STRICT_ONLY = {"Device"}


def dotted(node):
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value)}.{node.attr}"
    return f"{dotted(node.func)}()" if isinstance(node, ast.Call) else getattr(node, "id", "?")


def calls_into_cupy():
    importlib.import_module("cupyx.scipy.sparse")
    # Only the Python side of cupy.cublas is wanted: the CUDA library under it may be absent.
    with mock.patch.dict(vars(importlib.import_module("cupy_backends.cuda.libs")), cublas=None):
        source = pathlib.Path(cupy.__file__).with_name("cublas.py")
        cublas = types.SimpleNamespace(**runpy.run_path(source))
    for call in (node for tree in TREES for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name = dotted(call.func)
        root = next((root for root in ROOTS if name.startswith(root + ".")), None)
        parts = name[len(root) + 1 :].split(".") if root else []
        if root and not any("(" in part or part in STRICT_ONLY for part in parts):
            target = importlib.import_module(ROOTS[root])
            for part in parts:
                target = cublas if part == "cublas" else getattr(target, part)
            yield name, target, call


def check_every_call_fits_its_signature():
    seen = set()
    for name, target, call in calls_into_cupy():
        keywords = dict.fromkeys(keyword.arg for keyword in call.keywords)
        try:
            signature = inspect.signature(target)
        except ValueError:  # compiled code states its arguments in its docstring
            assert all(keyword in target.__doc__ for keyword in keywords), name
        else:
            signature.bind(*call.args, **keywords)
        seen.add(name)
    assert {"cupy.RawModule", "cupy.cublas.gemv", "runtime.getDeviceCount", "xp.concat"} <= seen


def check_methods_that_are_called_on_cupys_objects():
    import cupyx.scipy.sparse as sparse

    assert "(self, grid, block, args" in cupy.RawKernel.__call__.__doc__
    assert "name" in cupy.RawModule.get_function.__doc__
    assert "order" in cupy.ndarray.get.__doc__
    assert "order" in cupy.ndarray.copy.__doc__
    assert "arr" in cupy.ndarray.set.__doc__
    assert "'stable'" in cupy.argsort.__doc__
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    for name in ("T", "nnz", "get", "astype", "toarray", "has_canonical_format", "sum_duplicates"):
        assert hasattr(sparse.csc_matrix, name)
    for kind in (sparse.csc_matrix, sparse.csr_matrix, sparse.coo_matrix):
        inspect.signature(kind.tocsc).bind(None, copy=False)


def check_cupys_compute_type_is_reset_and_put_back():
    from cupy._core import _routines_linalg as products

    before = products.get_compute_type(np.float32)
    other = products.COMPUTE_TYPE_PEDANTIC  # TF32 itself cannot be chosen without a driver
    products.set_compute_type(np.float32, other)
    try:
        with settings.holding(*settings._CUPY_PRECISION):
            assert products.get_compute_type(np.float32) == products.COMPUTE_TYPE_DEFAULT
        assert products.get_compute_type(np.float32) == other
    finally:
        products.set_compute_type(np.float32, before)


def check_the_stand_in_offers_only_cupys_names():
    for name, module in cupy_package.MODULES.items():
        if name == "cupy.cublas":  # it needs the CUDA library to import; see `calls_into_cupy`
            continue
        real = importlib.import_module(name)
        for member in vars(module).keys() - {"cublas"}:
            assert member.startswith("_") or hasattr(real, member), f"{name}.{member}"
    for member in vars(cupy_package.ndarray):
        assert member.startswith("_") or hasattr(cupy.ndarray, member), member


if __name__ == "__main__":
    for check in [value for name, value in globals().items() if name.startswith("check_")]:
        check()
        print(check.__name__)
