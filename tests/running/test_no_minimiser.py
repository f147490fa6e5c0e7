"""Objectives with no finite minimiser: found for every loss, named, and never claimed wrongly."""

import os
import warnings

import numpy as np
import pytest
import scipy.sparse
from model_reference import Model, data
from optional import optional
from reference import METHODS, NAMES

import gpudca

pd = optional("pandas")

MCP = gpudca.MCP(1.0)


def flagged(loss, outputs=None):
    """Column 3 marks rows whose target is at the end of its range."""
    A, b = data(loss, 150, 5, outputs)
    is_low = {"cox": lambda: b[:, 1] == 0}.get(loss, lambda: b.reshape(150, -1)[:, 0] == 0)()
    A[:, 3] = is_low & (np.arange(150) % 2 == 0)
    return A, b


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_a_flag_that_goes_with_one_outcome_is_named(loss, method):
    A, b = flagged(loss)
    table = pd.DataFrame(A + 3, columns=list("abcde"))
    with pytest.warns(gpudca.ConvergenceWarning, match="of column 'd' grows.*ridge"):
        result = gpudca.solve(table, b, MCP, loss=loss, method=method, fit_intercept=True, tol=1e-6)
    assert result.n_iter <= 2100


@pytest.mark.parametrize(("loss", "joint"), [("multinomial", False), ("logistic", True)])
def test_several_outputs(loss, joint, put):
    A, B = flagged(loss, 3)
    with pytest.warns(gpudca.ConvergenceWarning, match="of column 3 grows"):
        gpudca.solve_many(put(A), put(B), MCP, loss=loss, joint=joint, fit_intercept=True)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_difference_of_two_columns(form):
    A, b = flagged("poisson")
    A[:, 3] += A[:, 0]
    penalty = gpudca.L1(1, weights=[0, 1, 1, 0, 1])
    with pytest.warns(gpudca.ConvergenceWarning, match="columns 0, 3 grow.*positive weights"):
        gpudca.solve(form(A), b, penalty, loss="poisson")


@pytest.mark.parametrize(
    "remedy", [{"ridge": 0.1}, {"bounds": (-5, None)}, {"penalty": gpudca.L1(1)}]
)
def test_what_restores_a_minimiser_is_not_warned_of(remedy):
    assert gpudca.solve(*flagged("cox"), **{"penalty": MCP, "loss": "cox"} | remedy).converged


def test_a_users_loss():
    class Exponential(gpudca.Loss):
        def value(self, z, b):
            return np.exp(-(2 * b - 1) * z)

        def derivative(self, z, b):
            return -(2 * b - 1) * np.exp(-(2 * b - 1) * z)

    with pytest.warns(gpudca.ConvergenceWarning, match="of column 3 grows"):
        gpudca.solve(*flagged("logistic"), MCP, loss=Exponential())


def test_the_default_grid_ends_there_and_a_given_one_does_not():
    A, b = flagged("logistic")
    with pytest.warns(gpudca.ConvergenceWarning, match="ends after.*column 3"):
        path = gpudca.solve_path(A, b, MCP, loss="logistic")
    assert len(path.lams) == len(path.xs) == len(path.results) < 50
    assert path.xs[-1, 3] < -3
    assert not (path.xs[:-1, 3] < -3 * path.lams[:-1]).any()
    with pytest.warns(gpudca.ConvergenceWarning, match="At 2 of 3"):
        assert len(gpudca.solve_path(A, b, MCP, loss="logistic", lams=[99, 1, 0.5]).lams) == 3


def test_the_default_cox_search_on_a_wide_table_takes_few_iterations():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 100))
    y = np.c_[rng.exponential(np.exp(-X[:, :3] @ [1, -0.8, 0.5])), rng.random(60) > 0.3]
    model = gpudca.DCCoxCV().fit(X, y)
    assert 0 < np.count_nonzero(model.coef_) < 10
    assert model.n_iter_ < 1000


def random_model(rng, seed):
    def pick(*options):
        return options[rng.integers(len(options))]

    loss = pick("squared", "huber", "logistic", "poisson", "cox", "cox", "multinomial")
    (m, n), joint = pick((12, 30), (40, 60), (40, 6), (150, 10)), loss != "cox" and pick(0, 0, 1)
    outputs = 3 if joint or loss == "multinomial" else None
    A, b = data(loss, m, n, outputs, seed, pick(0.5, 1, 1 if loss == "poisson" else 4))
    A[:, -2:] = pick(A[:, -2:], rng.random((m, 2)) < 0.1)
    b[0, ...] = (1, 1) if loss == "cox" else b[0]
    groups = pick(None, None, rng.integers(max(2, n // 3), size=n))
    bounds = None if joint or groups is not None else pick(None, None, (-0.5, np.inf))
    offset = pick(None, 0.3 * rng.standard_normal((m, outputs) if outputs else m))
    has_intercept = loss != "cox" and pick(True, False)
    return Model(
        A,
        b,
        pick(*NAMES, "mcp", "scad"),
        loss,
        groups,
        bool(joint),
        has_intercept,
        None,
        offset,
        bounds,
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("GPUDCA_PROPERTY_CASES", 150))))
def test_a_random_problem_of_any_model_is_right_or_warns(seed):
    rng = np.random.default_rng(seed)
    model, answers = random_model(rng, seed), []
    zero = np.zeros((len(model.A), 1 if model.loss == "cox" else model.b.size // len(model.A)))
    lam = abs(model.A.T @ model.loss_and_slopes(zero)[1]).max() * 10 ** rng.uniform(-1.7, 0)
    for tol in (None, 1e-6, 1e-9):
        start = {"x0": answers[-1]} if tol == 1e-9 else {}
        more = {"lams": [lam], "joint": model.joint, "tol": tol, "kernels": "fused"} | start
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            path = gpudca.solve_path(model.A, model.b, model.at(1), **more, **model.keywords)
        (result,) = path.results
        assert result.n_iter < 1000
        if caught:
            assert "no finite minimiser" in str(caught[0].message)
            assert tol != 1e-9, "the looser solve was not warned of it"
            return
        model.assert_solved(result, tol or 1e-3)
        answers.append(result.x)
    moved = model.A @ (answers[2] - answers[1]).T
    assert abs(moved - moved.mean(axis=0) * (model.loss == "cox")).max() < 0.02
