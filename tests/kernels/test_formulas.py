"""Every traced operation gives NumPy's values, on the CPU kernels and on CUDA."""

import os

import numpy as np
import pytest
from reference import host

from gpudca._arrays import tracing
from gpudca._arrays.cache import cached
from gpudca._arrays.formula import Formula, apply
from gpudca._arrays.place import Place
from gpudca._kernels.cpu.records import compiled
from gpudca._kernels.cuda.gist import _EntrywiseKernel
from gpudca._kernels.cuda.launcher import launcher_for

UNARY = "abs sign sqrt exp expm1 log log1p sin cos asin atan sinh cosh tanh asinh log2 square"
FORMULAS = [
    *(lambda a, b, xp, name=name: getattr(xp, name)(a) for name in UNARY.split()),
    lambda a, b, xp: (a + b) * (a - 2) / (3 - b) + a**b + b**3 + 2**b + abs(b) * xp.sign(b),
    lambda a, b, xp: xp.minimum(a, b) - 2 * xp.maximum(0.3, b) + xp.clip(b, -0.2, 0.4),
    lambda a, b, xp: xp.where((a < 0.5) & ~(b >= 0) | (a == b), -a, xp.logaddexp(a, b)),
    lambda a, b, xp: xp.where(a != b, xp.hypot(a, b), xp.zeros_like(a)) + np.float64(2) * np.exp(b),
]
RNG = np.random.default_rng(0)
A, B = RNG.uniform(0.1, 0.9, 301), RNG.uniform(-1, 1, 301)
B[:5] = A[:5]


def everything(a, b, xp):
    return sum((k + 1) * formula(a, b, xp) for k, formula in enumerate(FORMULAS))


def test_the_formulas_use_every_operation():
    program = tracing.trace(lambda a, b: everything(a, b, tracing.SYMBOLIC), 2)
    assert {name for name, _ in program.steps} == set(tracing.OPERATIONS)


@pytest.mark.parametrize("formula", [*FORMULAS, lambda a, b, xp: 3.0, lambda a, b, xp: b])
def test_on_the_cpu(formula):
    program = tracing.trace(lambda a, b: formula(a, b, tracing.SYMBOLIC), 2)
    compiled(apply)(Formula(None, program), (A, B), (found := np.empty(301),))
    np.testing.assert_allclose(found, formula(A, B, np), rtol=1e-13)


def test_on_cuda(put_on_gpu):
    a, b = put_on_gpu(A), put_on_gpu(B)
    program = tracing.trace(lambda a, b, c: (everything(a, b, tracing.SYMBOLIC), c * a, b), 3)
    found, totals = _EntrywiseKernel(launcher_for(Place.of(a)), program)([a, b], 2.0)
    np.testing.assert_allclose(host(found), everything(A, B, np), rtol=1e-12)
    assert list(map(float, totals)) == pytest.approx([2 * A.sum(), B.max()])


def test_a_damaged_file_in_the_cache_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert cached("recipe", lambda: b"first") == cached("recipe", lambda: b"second") == b"first"
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-1])
    assert cached("recipe", lambda: b"third") == b"third"


@pytest.mark.skipif(os.name != "posix", reason="it needs user numbers")
def test_a_cache_that_cannot_be_written_has_a_fallback_and_then_warns(tmp_path, monkeypatch):
    """A file stands for a folder of another user's, as root may write to any."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (tmp_path / "gpudca").touch()
    assert cached("recipe", lambda: b"first") == cached("recipe", lambda: b"second")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "gpudca"))
    with pytest.warns(RuntimeWarning, match="cannot be kept in.*NUMBA_CACHE_DIR"):
        assert cached("recipe", lambda: b"third") == b"third"
    assert cached("recipe", lambda: b"fourth") == b"fourth"
