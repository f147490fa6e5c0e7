"""Every model through the host solver; and options that change the time, but not the answer."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from model_reference import Model, data, with_starts
from reference import logistic_regression, small_problem
from sklearn.linear_model import MultiTaskLasso

import gpudca
from gpudca._running.outcome import fits
from gpudca._solvers.newton import assembly

GROUPS = np.arange(12) // 3
MODELS = {
    "logistic": Model(*data("logistic"), "mcp", "logistic", fit_intercept=True, ridge=0.5),
    "poisson": Model(*data("poisson"), "log", "poisson", offset=np.linspace(-1, 1, 80)),
    "bounded": Model(*data("huber"), "scad", "huber", bounds=(-0.2, 0.3)),
    "groups": Model(*data("squared"), "mcp", groups=GROUPS, fit_intercept=True),
    "cox": Model(*data("cox"), "l1", "cox", sample_weight=np.arange(80) % 3.0),
    "cox-groups": Model(*data("cox"), "log", "cox", groups=GROUPS),
    "cox-starts": Model(data("cox")[0], with_starts(data("cox")[1]), "mcp", "cox"),
    "net": Model(*data("squared"), "mcp", fit_intercept=True, ridge=0.5, l1_ratio=0.3),
    "net-logistic": Model(*data("logistic"), "log", "logistic", fit_intercept=True, l1_ratio=0.6),
    "net-joint": Model(*data("squared", outputs=2), "l1", "squared", GROUPS, True, l1_ratio=0.5),
    "joint": Model(*data("squared", outputs=4), "mcp", joint=True, fit_intercept=True),
    "multinomial": Model(*data("multinomial", outputs=3), "l1", "multinomial", fit_intercept=True),
    "all": Model(*data("multinomial", outputs=3), "log", "multinomial", GROUPS, True, True),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def path_of(model, form=np.array, **more):
    more = {"n_lams": 6, "min_ratio": 0.1, "joint": model.joint} | model.keywords | more
    return gpudca.solve_path(form(model.A), model.b, model.at(1), **more)


@each_model
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_every_point_of_a_path_is_stationary(model, form):
    path = path_of(model, form)
    assert not path.xs[0].any()
    assert path.xs[-1].any()
    for result in path.results:
        model.assert_solved(result)


@each_model
def test_compiled_and_interpreted_solvers_agree(model):
    compiled, interpreted = (path_of(model, kernels=k, tol=1e-9) for k in ("fused", "portable"))
    np.testing.assert_allclose(compiled.xs, interpreted.xs, atol=1e-7)


@each_model
def test_a_history_changes_no_answer(model):
    plain, recorded = (path_of(model, kernels="fused", history=wanted) for wanted in (False, True))
    np.testing.assert_array_equal(plain.xs, recorded.xs)
    for result in recorded.results:
        assert len(result.history.objective) == result.n_iter + 1
        assert result.history.objective[-1] == pytest.approx(result.objective)


def test_a_history_changes_no_answer_of_a_solve_or_a_batch():
    A, b = small_problem(60, 200, correlation=0.9)
    B, penalty = np.c_[b, b[::-1]], gpudca.MCP(0.02)
    for call, target, name in (gpudca.solve, b, "x"), (gpudca.solve_many, B, "xs"):
        plain, recorded = (
            call(A, target, penalty, kernels="fused", history=h) for h in (False, True)
        )
        np.testing.assert_array_equal(getattr(plain, name), getattr(recorded, name))


@pytest.mark.parametrize("rows", [128, 256, 512])
def test_a_row_of_zeros_changes_no_answer(rows):
    A, b = small_problem(rows, 700, correlation=0.95)
    penalty = gpudca.MCP(0.01 * abs(A.T @ b).max())
    short = gpudca.solve(A, b, penalty, kernels="fused")
    tall = gpudca.solve(np.r_[A, 0 * A[:1]], np.r_[b, 0], penalty, kernels="fused")
    assert tall.objective == pytest.approx(short.objective, rel=1e-7)


def test_groups_of_one_are_no_groups():
    A, b = small_problem(60, 30, correlation=0.9)
    plain, grouped = (gpudca.solve_path(A, b, gpudca.MCP(1, groups=g)) for g in (None, range(30)))
    np.testing.assert_allclose(plain.xs, grouped.xs, atol=1e-9)


def test_a_joint_path_is_scikit_learns():
    A, B = data("squared", outputs=4)
    path = gpudca.solve_path(A, B, gpudca.L1(1), n_lams=4, joint=True, fit_intercept=True, tol=1e-9)
    assert path.xs.shape == (4, 4, 12)
    for result in pickle.loads(pickle.dumps(path)).results:
        theirs = MultiTaskLasso(result.lam / 80, tol=1e-14, max_iter=10**5).fit(A, B)
        np.testing.assert_allclose(result.x, theirs.coef_, atol=1e-7)
        np.testing.assert_allclose(result.intercept, theirs.intercept_, atol=1e-7)


def test_a_multinomial_path_is_scikit_learns():
    A, B = data("multinomial", outputs=3)
    model = {"loss": "multinomial", "fit_intercept": True, "ridge": 2.0, "tol": 1e-8}
    path = gpudca.solve_path(A, B, gpudca.L1(1), lams=[1, 0], x0=np.ones((3, 12)), **model)
    theirs = logistic_regression(2.0, tol=1e-12).fit(A, B.argmax(axis=1))
    np.testing.assert_allclose(path.xs[1], theirs.coef_, atol=1e-5)


def test_solve_takes_the_cox_loss_as_the_estimator_does():
    A, y = data("cox")
    structured = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]], names="event,time")
    result = gpudca.solve(A, structured, gpudca.L1(4.0), loss="cox", tol=1e-8)
    Model(A, y, loss="cox").assert_solved(result, 1e-8)
    np.testing.assert_allclose(result.x, gpudca.DCCox("l1", alpha=0.05).fit(A, y).coef_, atol=1e-4)
    with pytest.raises(ValueError, match="one target"):
        gpudca.solve_many(A, y, gpudca.L1(4.0), loss="cox")


def test_a_users_loss_runs_in_the_host_solver(monkeypatch):
    class Mine(gpudca.Loss):
        def value(self, z, b):
            return np.exp(z) - b * z

        def derivative(self, z, b):
            return np.exp(z) - b

    plans, load = [], assembly.HostSolver.load
    monkeypatch.setattr(assembly.HostSolver, "load", lambda *given: plans.append(load(*given)))
    model = Model(*data("poisson"), loss="poisson")
    for result in path_of(model, loss=Mine(), kernels="fused").results:
        model.assert_solved(result)
    assert len(plans) == 1


def test_results_are_made_only_when_they_are_read(monkeypatch):
    made, results = [], fits.Fits.results
    monkeypatch.setattr(fits.Fits, "results", lambda self: made.append(1) or results(self))
    A, b = data("squared")
    path = gpudca.solve_path(A, b, gpudca.L1(1))
    assert gpudca.solve_many(A, np.c_[b, -b], gpudca.L1(1)).converged
    assert not made
    assert path.results is path.results
    assert made == [1]
