import dataclasses
import pickle

import numpy as np
import pytest
import scipy.optimize
from reference import NAMES, host, make_penalty, subgradient, thresholds, value

import gpudca

STEPS = [1e-8, 0.1, 0.9, 2.7, 3.0, 3.0000001, 12.0, 1e3, 1e8]
each_penalty = pytest.mark.parametrize("name", NAMES)


@each_penalty
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_prox_beats_a_grid_search(name, positive, weighted):
    rng = np.random.default_rng(0)
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 3), -1).reshape(-1, 3)
    for step in STEPS * 4:
        weights = rng.uniform(0, 2, 3) * (rng.random(3) < 0.85) if weighted else None
        p = make_penalty(name, rng.uniform(0.2, 1.5), weights=weights, positive=positive)
        v = rng.standard_normal(3) * rng.choice([0.3, 2, 2 * np.sqrt(step)])
        reach = np.maximum(v, 0) if positive else v

        def objective(x, p=p, v=v, step=step):
            return ((x - v) ** 2).sum(-1) / 2 + step * value(p, x)

        start = shares[np.argmin(objective(shares * reach))]
        polished = scipy.optimize.minimize(
            lambda s, r=reach: objective(s * r), start, bounds=[(0, 1)] * 3
        )
        best, x = min(polished.fun, objective(start * reach)), p.prox(v, step)
        assert objective(x) <= best + 1e-10 * max(1, step, best)
        assert not (positive and (x < 0).any())


def test_weighted_l1_l2_prox_finds_entries_below_their_threshold():
    """Its global minimiser may hold one such entry beside the others; a plain formula misses it."""
    rng, seen = np.random.default_rng(1), 0
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 13)] * 4), -1).reshape(-1, 4)
    for _ in range(150):
        weights = np.exp(rng.uniform(-2, 1, 4))
        p, v = gpudca.L1MinusL2(1.0, weights=weights), weights * rng.uniform(0.3, 1.6, 4)
        x = p.prox(v, 1.0)
        candidates = np.r_[shares * v, np.abs(x + 1e-3 * rng.standard_normal((200, 4))), [x]]
        objectives = ((candidates - v) ** 2).sum(-1) / 2 + value(p, candidates)
        assert objectives[-1] <= objectives.min() + 1e-12
        seen += ((x > 0) & (v < weights)).any() and np.count_nonzero(x) > 1
    assert seen >= 5


@pytest.mark.parametrize(
    ("p", "step", "v", "expected"),
    [
        (gpudca.MCP(1, 3), 12, 8, 8),
        (gpudca.SCAD(1, 3.7), 10, 8, 8),
        (gpudca.SCAD(1, 3), 2, 2.9, 0.9),
        (gpudca.SCAD(1, 3), 2, 3.1, 3.1),
        (gpudca.LogSum(1, 0.1), 1, 2, 0),
        (gpudca.LogSum(1e-9, 1e3), 1, 3e-12, 2e-12),
        (gpudca.TransformedL1(1e-9, 1e3), 1, 3e-9, 1.999e-9),
    ],
)
def test_prox_where_textbook_formulas_fail(p, step, v, expected):
    assert p.prox(np.array([float(v)]), step)[0] == pytest.approx(expected, rel=1e-8, abs=0)


@each_penalty
def test_subgradient_matches_finite_differences(name):
    rng = np.random.default_rng(2)
    p, x = make_penalty(name, 0.8, weights=rng.uniform(0.2, 2, 30)), 2 * rng.standard_normal(30)

    def concave(x):
        return thresholds(p, 30) @ np.abs(x) - p.value(x)

    slopes = [(concave(x + h) - concave(x - h)) / 2e-6 for h in 1e-6 * np.eye(30)]
    np.testing.assert_allclose(p.concave_subgradient(x), slopes, atol=1e-7)


@each_penalty
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_library_gives_the_reference_values(name, dtype, put):
    rng = np.random.default_rng(3)
    p = make_penalty(name, 0.6, weights=np.r_[0, rng.uniform(0.2, 2, 19)])
    v = (2 * rng.standard_normal(20) * (rng.random(20) < 0.8)).astype(dtype)
    atol, w = 100 * float(np.finfo(dtype).eps), 0.7 * thresholds(p, 20)
    assert p.value(put(v)) == pytest.approx(value(p, v), rel=atol)
    for found, expected in [
        (p.concave_subgradient(put(v)), subgradient(p, v)),
        (p.convex_prox(put(v), 0.7), np.sign(v) * np.maximum(abs(v) - w, 0)),
        (p.prox(put(v), 0.7), p.prox(v.astype(float), 0.7)),
    ]:
        assert type(found) is type(put(v))
        assert host(found).dtype == dtype
        np.testing.assert_allclose(host(found), expected, atol=atol)


@each_penalty
def test_complex_input_keeps_its_phase(name):
    rng = np.random.default_rng(4)
    p, u, turn = make_penalty(name, 0.5), rng.uniform(0, 3, 9), np.exp(1j * rng.uniform(0, 6, 9))
    np.testing.assert_allclose(p.prox(u * turn, 0.8), p.prox(u, 0.8) * turn, atol=1e-12)
    np.testing.assert_allclose(p.convex_prox(u * turn, 0.8), p.convex_prox(u, 0.8) * turn)


@each_penalty
def test_frozen_comparable_and_picklable(name):
    weights = np.array([1.0, 2.0])
    p = make_penalty(name, 0.5, weights=weights)
    weights[0] = 9
    copy = pickle.loads(pickle.dumps(p))
    assert (copy, hash(copy)) == (p, hash(p))
    assert p == make_penalty(name, 0.5, weights=[1, 2]) != make_penalty(name, 0.5)
    assert b"_penalties" not in pickle.dumps(p)
    with pytest.raises(dataclasses.FrozenInstanceError):
        p.lam = 1
    with pytest.raises(ValueError, match="read-only"):
        copy.weights[0] = 3
    assert make_penalty(name, 1, positive=True).value([1, -1]) == np.inf


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: gpudca.L1(-1), ValueError, "lam.*at least 0.*-1"),
        (lambda: gpudca.L1(np.nan), ValueError, "lam.*nan"),
        (lambda: gpudca.L1("1"), TypeError, "lam"),
        (lambda: gpudca.SCAD(1, 2), ValueError, "gamma.*greater than 2.*2"),
        (lambda: gpudca.MCP(1, 0), ValueError, "gamma"),
        (lambda: gpudca.LogSum(1, 0), ValueError, "eps"),
        (lambda: gpudca.TrimmedL1(1, 1.5), TypeError, "k"),
        (lambda: gpudca.L1(1, weights=[1, -2]), ValueError, r"weights\[1\] is -2"),
        (lambda: gpudca.L1(1, positive="yes"), TypeError, "positive"),
        (lambda: gpudca.L1(1, weights=[1, 2]).value([1, 2, 3]), ValueError, "2 weights"),
        (lambda: gpudca.L1(1).prox([1.0], -1), ValueError, "step"),
    ],
)
def test_bad_arguments(make, error, words):
    with pytest.raises(error, match=words):
        make()
