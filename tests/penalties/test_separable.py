"""A user's two formulas get all that a built-in has."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import scipy.special
from optional import optional
from reference import METHODS, host, make_penalty, small_problem

import gpudca

plt = optional("matplotlib.pyplot")
torch = optional("torch")

A, b = small_problem(60, 30)
each_method = pytest.mark.parametrize("method", METHODS)


@dataclasses.dataclass(frozen=True)
class Geman(gpudca.SeparablePenalty):
    scale: float = 1.0

    def term(self, u, lam, xp):
        return lam * u / (u + self.scale)

    def slope(self, u, lam, xp):
        return lam * self.scale / (u + self.scale) ** 2


class Exponential(gpudca.SeparablePenalty):
    """It divides by λ, and its threshold is λ²."""

    def term(self, u, lam, xp):
        return -(lam**3) * xp.expm1(-u / lam)

    def slope(self, u, lam, xp):
        return lam**2 * xp.exp(-u / xp.maximum(lam, 0.0))


def made_of(term, slope):
    methods = {"term": staticmethod(term), "slope": staticmethod(slope)}
    return type("Own", (gpudca.SeparablePenalty,), methods)


def assert_stationary(x, slopes, thresholds, positive=False):
    x = host(x)
    gradient = A.T @ (A @ x - b)
    at_zero = (-gradient if positive else abs(gradient)) - thresholds
    violations = np.where(x != 0, abs(gradient + np.sign(x) * slopes(abs(x))), at_zero)
    assert (
        violations
        <= 1e-3 * np.maximum(thresholds, np.min(thresholds, initial=9, where=thresholds > 0))
    ).all()


@each_method
@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_every_method_library_and_kernel(method, kernels, put):
    if kernels == "fused" and type(put(b)).__module__.startswith("array_api_strict"):
        kernels = "auto"
    lam = 0.1 * np.r_[0, np.linspace(0.5, 2, 29)]
    p = Geman(0.1, 0.7, weights=10 * lam, positive=method == "pdca")
    result = gpudca.solve(put(A), put(b), p, method=method, kernels=kernels)
    assert (result.converged, result.method) == (True, method)
    assert kernels in (result.kernels, "auto")
    assert_stationary(result.x, lambda u: lam * 0.7 / (u + 0.7) ** 2, lam / 0.7, p.positive)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_it_takes_the_steps_of_the_built_in_that_it_equals(kernels):
    X, y, _ = gpudca.make_sparse_recovery(500, 1200, 50)
    own = gpudca.solve(X, y, Geman(4e-3, 1.0), kernels=kernels)
    built_in = gpudca.solve(X, y, gpudca.TransformedL1(2e-3, 1.0), kernels=kernels)
    assert abs(own.n_iter - built_in.n_iter) <= 0.1 * built_in.n_iter
    assert own.objective == pytest.approx(built_in.objective, rel=1e-6)


@pytest.mark.parametrize("name", ["l1", "log", "mcp", "scad", "transformed", "capped"])
def test_the_numerical_prox_is_the_closed_form(name):
    rng, known = np.random.default_rng(0), make_penalty(name, 0.8)
    own = made_of(known.term, known.slope)(0.8)
    for step in (1e-8, 0.1, 0.9, 2.7, 3.0, 12.0, 1e3, 1e8):
        v = rng.standard_normal(400) * rng.choice([0.3, 2, 2 * math.sqrt(step), step], 400)
        costs = [
            (x - v) ** 2 / 2 + step * known.term(abs(x), 0.8, np)
            for x in (own.prox(v, step), known.prox(v, step))
        ]
        assert (costs[0] <= costs[1] + 1e-12 * (v**2 + step)).all()


def test_a_path_finds_its_grid_for_any_threshold():
    weights = np.r_[0, np.linspace(0.5, 2, 29)]
    path = gpudca.solve_path(A, b, Exponential(1, weights=weights), n_lams=2, min_ratio=0.99)
    assert not path.xs[0, 1:].any()
    assert path.xs[1, 1:].any()
    lam = 0.3 * weights
    x = gpudca.solve(A, b, Exponential(0.3, weights=weights), kernels="fused").x
    assert_stationary(x, lambda u: lam**2 * np.exp(-u / np.maximum(lam, 1e-9)), lam**2)


def test_cross_validation_plots_and_pickles():
    model = gpudca.DCRegressorCV(Geman(1.0, 2.0), alphas=10, cv=3).fit(A, b)
    assert pickle.loads(pickle.dumps(model)).score(A, b) > 0.95
    p = Geman(0.5, 2.0, weights=[1, 2])
    assert (copy := pickle.loads(pickle.dumps(p)), hash(copy)) == (p, hash(p))
    assert p != Geman(0.5, 3.0, weights=[1, 2])
    assert repr(p) == "Geman(lam=0.5, scale=2.0, weights=<2 values>)"
    u, drawn = p.plot().lines[0].get_data()
    np.testing.assert_allclose(drawn, 0.5 * abs(u) / (abs(u) + 2))
    plt.close("all")


def test_a_subclass_with_new_formulas_does_not_inherit_the_closed_form():
    class Halved(gpudca.MCP):
        def term(self, u, lam, xp):
            return super().term(u, lam, xp) / 2

        def slope(self, u, lam, xp):
            return super().slope(u, lam, xp) / 2

    v = np.linspace(-5, 5, 21)
    np.testing.assert_allclose(Halved(1).prox(v, 2), gpudca.MCP(1).prox(v, 1), atol=1e-12)


def test_a_closed_form_prox_is_used_if_there_is_one():
    calls = []

    class Known(Geman):
        def prox(self, v, step):
            calls.append(step)
            return gpudca.TransformedL1(self.lam / 2).prox(v, step)

    result = gpudca.solve(A, b, Known(0.1), method="gist", kernels="fused")
    assert result.converged
    assert len(calls) >= result.n_iter


@pytest.mark.parametrize(
    ("term", "slope", "words"),
    [
        (lambda u, lam, xp: lam * (u + 1), lambda u, lam, xp: lam, "term must be 0 at u = 0"),
        (
            lambda u, lam, xp: lam * u * xp.exp(-u),
            lambda u, lam, xp: lam * (1 - u) * xp.exp(-u),
            "term must be rising",
        ),
        (
            lambda u, lam, xp: lam * (u + u**2),
            lambda u, lam, xp: lam * (1 + 2 * u),
            "term must be concave",
        ),
        (
            lambda u, lam, xp: lam * xp.log1p(u),
            lambda u, lam, xp: lam / (1 + u) ** 2,
            "slope must be the derivative",
        ),
        (
            lambda u, lam, xp: lam * xp.log1p(u),
            lambda u, lam, xp: 1 / (1 + u),
            "slope must be the derivative",
        ),
        (
            lambda u, lam, xp: lam * xp.sqrt(u),
            lambda u, lam, xp: lam / (2 * xp.sqrt(u)),
            r"slope must be finite.*inf",
        ),
        (lambda u, lam, xp: lam * u, lambda u, lam, xp: lam * xp.sign(u), r"slope"),
    ],
)
def test_a_wrong_formula_is_named(term, slope, words):
    with pytest.raises(ValueError, match=f"Own.{words}"):
        gpudca.solve(A, b, made_of(term, slope)(0.1))


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1e6])
@pytest.mark.parametrize("lam", [1e-8, 1.0, 1e8])
def test_right_formulas_pass_in_any_units(scale, lam):
    cancelling = made_of(
        lambda u, lam, xp: lam * (xp.log(u + scale) - xp.log(scale)),
        lambda u, lam, xp: lam / (u + scale),
    )
    knots = [gpudca.SCAD(lam), gpudca.CappedL1(lam, scale), gpudca.MCP(lam, scale)]
    for kind in (cancelling, *(made_of(known.term, known.slope) for known in knots)):
        assert gpudca.solve(A, 0 * b, kind(lam)).converged


@pytest.mark.parametrize(
    ("erf", "exp", "convert", "cause"),
    [
        (scipy.special.erf, np.exp, np.array, "needs the values|calls erf"),
        (np.vectorize(math.erf), np.exp, np.array, "needs the values"),
        (lambda u: torch.erf(u), lambda u: torch.exp(u), lambda v: torch.tensor(v), "Symbol"),
    ],
)
def test_a_formula_that_cannot_be_compiled_runs_portably(erf, exp, convert, cause):
    p = made_of(
        lambda u, lam, xp: lam * erf(u) * math.sqrt(math.pi) / 2,
        lambda u, lam, xp: lam * exp(-(u**2)),
    )(0.1)
    with pytest.warns(
        RuntimeWarning, match=f"(?s)Own.term cannot be compiled.*({cause}).*portable"
    ):
        result = gpudca.solve(convert(A), b, p)
    assert (result.method, result.kernels) == ("auto", "portable")
    assert_stationary(result.x, lambda u: 0.1 * np.exp(-(u**2)), np.full(30, 0.1))
    with pytest.raises(ValueError, match=f"(?s)fused.*{cause}"):
        gpudca.solve(convert(A), b, p, kernels="fused")


def test_an_edited_formula_never_meets_the_old_kernel(put):
    """One name, and changes to a global that it reads and to its operations."""
    if type(put(b)).__module__.startswith("array_api_strict"):
        put = np.array
    scope = {}
    edits = [
        (1, "xp.log1p(u / K) * K", "1 / (1 + u / K)"),
        (5, "xp.log1p(u / K) * K", "1 / (1 + u / K)"),
    ]
    for scope["K"], term, slope in [*edits, (5, "xp.atan(u / K) * K", "1 / (1 + (u / K) ** 2)")]:
        p = made_of(*(eval(f"lambda u, lam, xp: lam * {f}", scope) for f in (term, slope)))(0.1)
        keywords = {"method": "pdcae", "tol": 1e-8}
        fused = gpudca.solve(put(np.asfortranarray(A)), b, p, kernels="fused", **keywords)
        portable = gpudca.solve(A, b, p, kernels="portable", **keywords)
        assert fused.n_iter == portable.n_iter
        np.testing.assert_allclose(host(fused.x), portable.x, atol=1e-10)
