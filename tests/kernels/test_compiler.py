"""Compiled code does what the interpreter does with its source, or is refused with its line."""

import importlib.util
import math
import sys

import numpy as np
import pytest

from gpudca._arrays.record import Record
from gpudca._kernels.cpu import jit
from gpudca._kernels.cpu.jit import Kernel


def assert_same(function, *given):
    """The last argument gets the results."""
    ours, theirs = ([np.copy(v) if isinstance(v, np.ndarray) else v for v in given] for _ in "12")
    KERNELS.setdefault(function, Kernel(function))(*ours)
    with np.errstate(all="ignore"):
        function(*theirs)
    for mine, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, other, rtol=1e-12, atol=1e-12, err_msg=repr(given))


KERNELS = {}


def from_the_end(x, k, out):
    out[0], out[1], out[2] = x[-1], x[k], x[-3:][0]
    out[-1] = x[1:-1][k // 2]


def slices(x, k, out):
    out[0], out[1], out[2] = x[::2].sum(), x[k::3].sum(), x[k::-1].sum()
    out[3], out[4], out[5] = len(x[k : 3 * k]), len(x[5:100]), len(x[-100:k:2])
    out[6], out[7] = x[::-2][1], x[:k:-2].sum()


def ranges(x, k, out):
    for i in range(len(x) - 1, -1, -1):
        out[0] = 0.5 * out[0] + x[i]
    for i in range(k, -k, k or 1):
        out[1] += i + 10
    for i in range(-k, 3 * k, k // 2 or -1):
        if i == 2:
            continue
        out[2] += i * i


def either(x, k, out):
    out[0], out[1], out[2] = k or 7, k and x[0], (k > 0 and 3) or x[1]
    out[3] = 0 <= k < len(x[k:]) < x[k]
    out[4] = not (x[0] > 0 and x[1] > 0) or k == 2


def whole_numbers(x, k, out):
    out[0], out[1], out[2], out[3] = k // 2, 7 // (k or 1), k % 3, -7 % (k or 1)
    out[4], out[5], out[6] = abs(k) // 2, int(3 * x[0]) + int(k), (k << 2 | 1) & 13 ^ k >> 1
    out[7] = k / 4 + (x[0] < 0) * -k


def first_above(values, limit=0.5):
    for i in range(len(values)):
        if values[i] > limit:
            return i, float(values[i])
    return -1, 0.0


def calls(x, k, out):
    out[0], out[1] = first_above(x)
    out[2], out[3] = first_above(limit=k / 9, values=x[::-1])
    half = x[:4] if x[0] > x[4] else x[4:]
    count = 0
    while count < len(half) and half[count] > -1:
        count += 1
    else:
        out[4] = count + min(x[0], x[1], 0.5) + max(k, 2)
    for place, value in enumerate((x[0], 2.0)):
        out[5 + place] = math.copysign(math.sqrt(abs(value)), k)


def whole_arrays(x, k, out):
    is_large = (abs(x) > 0.5) & ~(x < -1)
    out[0], out[1], out[2] = np.count_nonzero(is_large), x @ np.sign(x), (x * k).argmax()
    out[3:5] = np.where(x[:2] > 0, np.exp(x[1:3]), np.maximum(-x[:2], k))
    out[5:] += x[:3] * x.max(initial=0.0) - x[k:].min(initial=1.0)
    np.add.accumulate(out * 2, out=x[:8])
    np.logaddexp.accumulate(x, out=x)


@pytest.mark.parametrize(
    "function", [from_the_end, slices, ranges, either, whole_numbers, calls, whole_arrays]
)
def test_the_same_as_the_interpreter(function):
    rng = np.random.default_rng(0)
    for k in range(-8, 9):
        assert_same(function, rng.standard_normal(9), k, np.zeros(8))


def matrices(matrix, index, out):
    out[:, 0] = matrix[1, :3]
    out[:, 1:] = matrix[:3, index] * matrix[3, :4]
    out[0, 0] = (matrix[::2, 1:3] * matrix[0, :2]).sum()
    count = np.count_nonzero(matrix[4] > 0)
    out[1, :count] = np.flatnonzero(matrix[4] > 0)
    out[2, :count] = matrix[0][matrix[4] > 0]
    matrix[index, 2] = out[0, 1:]


@pytest.mark.parametrize("dtype", [np.int64, np.int32])
def test_matrices_and_vectors_of_indices(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        index = (rng.permutation(5)[:4] - 5 * rng.integers(2)).astype(dtype)
        assert_same(matrices, rng.standard_normal((5, 5)), index, np.zeros((3, 5)))


def elementary(x, out):
    out[0] = np.exp(x)
    out[1] = np.log(x)
    out[2] = np.log1p(x)


def test_exp_and_log_to_the_last_digits_and_at_their_limits():
    rng = np.random.default_rng(0)
    limits = [0, -1, np.inf, -np.inf, np.nan, 5e-324, 1e308, 709.7, 709.8, -708, -746, 1 - 1e-16]
    x = np.r_[limits, rng.standard_normal(5000) * 10 ** rng.uniform(-20, 2.3, 5000)]
    Kernel(elementary)(x, ours := np.empty((3, len(x))))
    with np.errstate(all="ignore"):
        elementary(x, theirs := np.empty((3, len(x))))
    np.testing.assert_allclose(ours, theirs, rtol=7e-16)


def extremes(x, out):
    out[0], out[1], out[2], out[3] = (
        max(x[0], x[1]),
        max(x[1], x[0]),
        min(x[0], x[1]),
        min(x[1], x[0]),
    )
    out[4], out[5] = x.max(initial=0.0), x.min(initial=0.0)
    out[6:] = np.maximum(x[:2], x[1::-1])


def test_a_maximum_keeps_a_nan():
    Kernel(extremes)(np.r_[1, np.nan, np.ones(30)], out := np.zeros(8))
    assert np.isnan(out).all()


class Counter(Record):
    step = 2

    def __init__(self):
        self.count, self.total, self.seen, self.name = 0, 0.0, np.zeros(9), "not for kernels"

    @property
    def is_full(self):
        return self.count >= len(self.seen)

    def note(self, value):
        if not self.is_full:
            self.seen[self.count] = value
            self.count += self.step
            self.total += value


def note_all(one, same, x):
    for i in range(len(x)):
        (one if i % 2 else same).note(x[i])


def test_a_record_is_changed_as_the_interpreter_changes_it():
    ours, theirs, x = Counter(), Counter(), np.arange(7.0)
    Kernel(note_all)(ours, ours, x)
    note_all(theirs, theirs, x)
    np.testing.assert_equal(vars(ours), vars(theirs))


def _expression(rng, depth, is_whole):
    """Of the whole numbers i and j, the number a and the vector x."""
    if not depth:
        return rng.choice(["i", "j", "3", "-2", "0"] if is_whole else ["a", "x[j]", "-0.5", "0.0"])
    w, v, u = (_expression(rng, depth - 1, True) for _ in range(3))
    p, q = (_expression(rng, depth - 1, is_whole) for _ in range(2))
    step = rng.choice([-3, -1, 1, 2])
    shared = [f"{p} + {q}", f"{p} - {q}", f"{p} * {q}", f"{p} or {q}", f"{p} and {q}", f"-{p}"]
    shared += [f"min({p}, {q})", f"abs({p})", f"{p} if {w} < {v} <= {u} else {q}"]
    whole = [f"{w} // ({v} or 5)", f"{w} % ({v} or -5)", f"len(x[{w}:{v}:{step}])", f"{w} & {v}"]
    others = [f"x[{w} % 18 - 9]", f"x[{w}:{v}:{step}].sum()", f"{w} / ({v} or 1)"]
    return f"({rng.choice(shared + (whole if is_whole else others))})"


def _imported(path, text):
    path.write_text(text)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("seed", range(4))
def test_random_programs(seed, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    rng, lines = np.random.default_rng(seed), ["def program(i, j, a, x, out):"]
    for k in range(25):
        start, stop, step = (_expression(rng, 1, True) for _ in range(3))
        lines.append(f"    for r in range({start}, {stop}, {step} or -1):")
        lines.append(f"        out[{k}] += r + {_expression(rng, 3, k % 2)}")
    program = _imported(tmp_path / f"random_{seed}.py", "\n".join(lines)).program
    for _ in range(40):
        i, j = rng.integers(-6, 7, 2).tolist()
        assert_same(program, i, j, float(rng.normal()), rng.normal(size=9), np.zeros(25))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("total = 0; total += x[0]", "does not fit"),
        ("x[0] = len([1, 2])", "List"),
        ("x[0] = x[1] // 2", "no FloorDiv"),
        ("x[0] = x[::len(x)][0]", "step of a slice"),
        ("x[1:] = x[:-1]", "may yet be read"),
        ("x[:] = x[index]", "may yet be read"),
        ("x[index] += 1", "picked twice"),
        ("y = 2 * x; x[0] = 1; x[:] = y", "before any array is written"),
        ("x[0] = ((x > 0) + (x > 1)).sum()", "adds truth values"),
        ("x[0] = np.median(x)", "cannot call"),
        ("x[0] = x.sum(axis=0)", "axis"),
        ("x[0] = later; later = 1.0", "may have no value"),
        ("x[0] = x[0] is x[1]", "Is"),
        ("x[0] = 1.0 if x else 0.0", "a number is needed"),
    ],
)
def test_what_cannot_be_translated_is_refused_with_its_line(body, words, tmp_path):
    text = f"import numpy as np\ndef refused(x, index):\n    {body}\n"
    function = _imported(tmp_path / f"refused_{abs(hash(body))}.py", text).refused
    with pytest.raises(TypeError, match=rf"(?s){words}.*in refused: .*\(line 3\)"):
        Kernel(function)(np.zeros(3), np.zeros(3, int))


def maybe(x):
    if x[0] > 0:
        return 1.0


def uses_maybe(x):
    x[0] = maybe(x)


def test_a_function_that_may_return_nothing_is_refused():
    with pytest.raises(TypeError, match=r"maybe \(line \d+\) may return nothing"):
        Kernel(uses_maybe)(np.zeros(1))


def reaches(x, k, out):
    out[0] = x[k]
    out[1 : 1 + k] = x[:2]


@pytest.mark.parametrize(("k", "line"), [(3, r"out\[0\] = x"), (-4, r"out\[0\]"), (1, r"out\[1:")])
def test_checked_kernels_name_the_line_that_is_out_of_range(k, line, monkeypatch):
    monkeypatch.setattr(jit, "_IS_CHECKED", True)
    kernel, out = Kernel(reaches), np.zeros(3)
    with pytest.raises(IndexError, match=f"in reaches: {line}"):
        kernel(np.ones(3), k, out)
    kernel(np.ones(3), 2, out)
    assert out.tolist() == [1, 1, 1]
