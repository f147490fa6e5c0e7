"""Our calls into CuPy, checked against the installed CuPy; and torch's global settings."""

import ast
import contextlib
import importlib
import inspect
import pathlib
import runpy
import types
from unittest import mock

import numpy as np
import pytest
import torch
from reference import assert_solved, small_problem

import gpudca
from gpudca._arrays import settings

cupy = pytest.importorskip("cupy")
TREES = [ast.parse(path.read_text()) for path in pathlib.Path(gpudca.__file__).parent.rglob("*.py")]
#: The names under which the source reaches CuPy.
ROOTS = {
    "cupy": "cupy",
    "cupyx": "cupyx",
    "runtime": "cupy.cuda.runtime",
    "products": "cupy._core._routines_linalg",
    "xp": "array_api_compat.cupy",
    "self.xp": "array_api_compat.cupy",
    "self._xp": "array_api_compat.cupy",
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


def test_every_call_fits_its_signature():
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


def test_methods_that_are_called_on_cupys_objects():
    import cupyx.scipy.sparse as sparse

    assert "(self, grid, block, args" in cupy.RawKernel.__call__.__doc__
    assert "name" in cupy.RawModule.get_function.__doc__
    assert "order" in cupy.ndarray.get.__doc__
    assert "order" in cupy.ndarray.copy.__doc__
    assert "'stable'" in cupy.argsort.__doc__
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    for name in ("T", "nnz", "get", "astype", "toarray", "has_canonical_format", "sum_duplicates"):
        assert hasattr(sparse.csc_matrix, name)
    for kind in (sparse.csc_matrix, sparse.csr_matrix, sparse.coo_matrix):
        inspect.signature(kind.tocsc).bind(None, copy=False)


def test_cupys_compute_type_is_reset_and_put_back():
    from cupy._core import _routines_linalg as products

    before = products.get_compute_type(np.float32)
    other = products.COMPUTE_TYPE_PEDANTIC  # TF32 itself cannot be chosen without a driver
    products.set_compute_type(np.float32, other)
    try:
        with settings._EXACT["cupy"]:
            assert products.get_compute_type(np.float32) == products.COMPUTE_TYPE_DEFAULT
        assert products.get_compute_type(np.float32) == other
    finally:
        products.set_compute_type(np.float32, before)


@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
)
def test_torchs_settings_do_not_spoil_the_answer_and_come_back(lower):
    A, b = (v.astype(np.float32) for v in small_problem())
    inside = set()

    def look(state):
        inside.add((torch.backends.cuda.matmul.allow_tf32, torch.is_autocast_enabled("cpu")))

    def all_settings():
        found = [
            torch.backends.cuda.matmul.fp32_precision,
            torch.backends.mkldnn.matmul.fp32_precision,
        ]
        with contextlib.suppress(RuntimeError):
            found.append(torch.get_float32_matmul_precision())
        return [*found, torch.is_autocast_enabled("cpu")]

    lower()
    try:
        with torch.autocast("cpu"):
            before = all_settings()
            result = gpudca.solve(torch.tensor(A), b, gpudca.MCP(0.1), callback=look)
            assert all_settings() == before
    finally:
        torch.set_float32_matmul_precision("highest")
    assert inside == {(False, False)}
    assert_solved(result, A, b, gpudca.MCP(0.1), rounding=1e-4)
