"""Each solver of the peer benchmark: (case, tolerance) → one row of coefficients per λ."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .cases import EPS, GAMMA, Case


def _chosen(case: Case, model: Any) -> np.ndarray:
    model.fit(case.A, case.b)
    return np.where((case.lams == model.alpha_)[:, None], model.coef_, np.nan)


def gpudca_default(case: Case, tol: float, groups: Any = None, **more: Any) -> np.ndarray:
    import gpudca

    if case.job == "fit":
        return gpudca.DCRegressor("l1", alpha=case.lams[0], tol=tol).fit(case.A, case.b).coef_[None]
    if case.job == "cv":
        return _chosen(case, gpudca.DCRegressorCV("l1", alphas=case.lams))
    kinds = {"l1": gpudca.L1, "log": gpudca.LogSum, "l1-l2": gpudca.L1MinusL2, "mcp": gpudca.MCP}
    kind = kinds[case.penalty]
    weights = None if case.weight == 1 else np.full(len(case.b), case.weight)
    keywords = {"loss": case.loss, "sample_weight": weights, "tol": tol, "progress": False}
    if len(case.lams) == 1:
        return gpudca.solve(case.A, case.b, kind(case.lams[0]), **keywords).x[None]
    penalty = kind(1.0, groups=groups)
    return gpudca.solve_path(case.A, case.b, penalty, lams=case.lams, **keywords | more).xs


def gpudca_history(case: Case, tol: float) -> np.ndarray:
    return gpudca_default(case, tol, history=True)


def gpudca_huber(case: Case, tol: float) -> np.ndarray:
    import gpudca

    return gpudca_default(case, tol, loss=gpudca.Huber(1e9))


def gpudca_groups_of_one(case: Case, tol: float) -> np.ndarray:
    return gpudca_default(case, tol, groups=np.arange(case.A.shape[1]))


def plain_pdcae(case: Case, tol: float) -> np.ndarray:
    """The paper's loop and stopping rule in NumPy; the rule's 1e-5 goes with tol = 1e-3."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    (A, b, (lam,)), m = (case.A, case.b, case.lams), len(case.b)
    gram = LinearOperator((m, m), lambda v: A @ (A.T @ v), dtype=float)
    L = 1.001 * eigsh(gram, 1, tol=1e-3, v0=np.ones(m), return_eigenvectors=False)[0]
    x = old = np.zeros(A.shape[1])
    theta_old = theta = 1.0
    for t in range(1, 20001):
        y = x + (theta_old - 1) / theta * (x - old)
        v = y - (A.T @ (A @ y - b) - case.subgradient(x, lam)) / L
        old, x = x, np.sign(v) * np.maximum(np.abs(v) - case.threshold(lam) / L, 0)
        if np.linalg.norm(x - old) < 0.01 * tol * max(1, np.linalg.norm(x)):
            break
        theta_old, theta = theta, (1 + np.sqrt(1 + 4 * theta**2)) / 2
        if t % 200 == 0 or (y - x) @ (x - old) > 0:
            theta_old = theta = 1.0
    return x[None]


def skglm_solver(case: Case, tol: float) -> np.ndarray:
    """Warm starts, with each λ's tolerance no tighter than it has to be."""
    from skglm.datafits import Logistic, Quadratic
    from skglm.penalties import LogSumPenalty, MCPenalty
    from skglm.solvers import AndersonCD

    A, b, m = case.A, case.b, len(case.b)
    xs, x, z = [], np.zeros(A.shape[1]), np.zeros(m)
    for lam in case.lams / (m * case.weight):
        penalty = LogSumPenalty(lam, EPS) if case.penalty == "log" else MCPenalty(lam, GAMMA)
        solver = AndersonCD(tol=tol * case.threshold(lam), fit_intercept=False, max_iter=200)
        x = solver.solve(
            A, b, (Quadratic if case.loss == "squared" else Logistic)(), penalty, x, z
        )[0]
        xs.append(x.copy())
        z = A @ x if len(case.lams) > 1 else z
    return np.array(xs)


def skglm_path(case: Case, tol: float) -> np.ndarray:
    """`MCPRegression.path`, which has one tolerance for all λ."""
    from skglm import MCPRegression

    model = MCPRegression(gamma=GAMMA, tol=tol * case.lams[-1], fit_intercept=False, max_iter=200)
    return model.path(case.A, case.b, case.lams)[1].T


def scikit_learn(case: Case, tol: float) -> np.ndarray:
    from sklearn.linear_model import Lasso, LassoCV, lasso_path

    if case.job == "cv":
        return _chosen(case, LassoCV(alphas=case.lams))
    limits = {"tol": tol, "max_iter": 10**5}
    if len(case.lams) > 1:
        return lasso_path(case.A, case.b, alphas=case.lams, **limits)[1].T
    model = Lasso(case.lams[0], fit_intercept=case.job == "fit", **limits)
    return model.fit(case.A, case.b).coef_[None]


def _cross_validated(
    case: Case, path: Callable[[Case, float], np.ndarray], tol: float
) -> np.ndarray:
    """The folds of `LassoCV`, with a library's own path on each and its default tolerance."""
    errors = np.zeros(len(case.lams))
    for test in np.array_split(np.arange(len(case.b)), 5):
        A, b = np.delete(case.A, test, axis=0), np.delete(case.b, test)
        means, mean = A.mean(axis=0), b.mean()
        fold = dataclasses.replace(case, A=np.asfortranarray(A - means), b=b - mean, job="solve")
        predictions = path(fold, tol) @ (case.A[test] - means).T + mean
        errors += ((predictions - case.b[test]) ** 2).mean(axis=1)
    xs, best = np.full((len(case.lams), case.A.shape[1]), np.nan), errors.argmin()
    xs[best] = path(dataclasses.replace(case, lams=case.lams[[best]], job="solve"), tol)[0]
    return xs


def celer_solver(case: Case, tol: float) -> np.ndarray:
    import celer

    if case.job == "cv":  # its own LassoCV does not run with scikit-learn 1.9
        return _cross_validated(case, celer_solver, 1e-4)
    if len(case.lams) > 1:
        return celer.celer_path(case.A, case.b, "lasso", alphas=case.lams, tol=tol)[1].T
    model = celer.Lasso(case.lams[0], fit_intercept=case.job == "fit", tol=tol)
    return model.fit(case.A, case.b).coef_[None]


def adelie_path(case: Case, tol: float) -> np.ndarray:
    import adelie

    if case.job == "cv":  # its own cv_grpnet takes no grid
        return _cross_validated(case, adelie_path, np.sqrt(1e-7))
    A = case.A if _dense(case) else adelie.matrix.sparse(case.A)
    settings = {"intercept": case.job == "fit", "early_exit": False, "progress_bar": False}
    glm = adelie.glm.gaussian(case.b)
    return adelie.grpnet(A, glm, lmda_path=case.lams, tol=tol**2, **settings).betas.toarray()


def pycasso_path(case: Case, tol: float) -> np.ndarray:
    import pycasso

    family, b = ("gaussian", case.b) if case.loss == "squared" else ("binomial", case.b > 0)
    solver = pycasso.Solver(
        *(case.A, b, case.lams, family, "mcp", GAMMA),
        useintercept=False,
        standardize=False,
        prec=tol * 1e-4,  # its default at tol = 1e-3
        max_ite=100000,
        lla_max_stages=100,  # its default of 3 leaves a logistic fit far from stationary
    )
    solver.train()
    xs = np.asarray(solver.coef()["beta"])  # it may end the path early
    return np.concatenate([xs, np.repeat(xs[-1:], len(case.lams) - len(xs), axis=0)])


def statgpu_fits(case: Case, tol: float) -> np.ndarray:
    """It has no path, so each λ is a fit of its own."""
    from statgpu.linear_model import MCPRegression

    models = (MCPRegression(lam, GAMMA, False, tol=0.1 * tol, device="cpu") for lam in case.lams)
    return np.array([model.fit(case.A, case.b).coef_ for model in models])


def skein_path(case: Case, tol: float) -> np.ndarray:
    import skein_glm

    model = skein_glm.MCPPathRegressor(
        GAMMA, lambdas=case.lams, tol=tol, fit_intercept=False, max_iter=10**5
    )
    return model.fit(case.A, case.b).coefs_


def _row_major(case: Case) -> Case:
    return dataclasses.replace(case, A=np.ascontiguousarray(case.A))


def _dense(case: Case) -> bool:
    return not scipy.sparse.issparse(case.A)


def _lasso(case: Case) -> bool:
    return case.penalty == "l1"


def _paper(case: Case) -> bool:
    return case.penalty in ("log", "l1-l2")


def _dense_mcp(case: Case) -> bool:
    return _dense(case) and case.penalty == "mcp" and not _cliffs(case)


def _cliffs(case: Case) -> bool:
    return case.job == "cliffs"


def _mcp_regression(case: Case) -> bool:
    return _dense_mcp(case) and case.loss == "squared"


class SelfTimed(NamedTuple):
    """The answer of a solver in another process, whose own clock leaves the transfers out."""

    seconds: float
    xs: np.ndarray


class Contender(NamedTuple):
    #: What it imports; or for R, "R:" and the package.
    package: str
    run: Callable[[Case, float], np.ndarray | SelfTimed]
    offers: Callable[[Case], bool] = lambda case: True
    prepare: Callable[[Case], Case] = lambda case: case
    #: Its tolerance is not a stationarity, so it is tightened until the check is met, but for CV.
    calibrated: bool = False


CONTENDERS = {
    "gpudca": Contender("gpudca", gpudca_default),
    "gpudca-row-major": Contender("gpudca", gpudca_default, _paper, _row_major),
    "gpudca-history": Contender("gpudca", gpudca_history, _cliffs),
    "gpudca-huber": Contender("gpudca", gpudca_huber, _cliffs),
    "gpudca-groups-of-one": Contender("gpudca", gpudca_groups_of_one, _cliffs),
    "numpy-pdcae": Contender("numpy", plain_pdcae, _paper),
    "skglm": Contender("skglm", skglm_solver, lambda case: case.penalty in ("log", "mcp")),
    "skglm-path": Contender("skglm", skglm_path, _mcp_regression),
    "scikit-learn": Contender("sklearn", scikit_learn, _lasso, calibrated=True),
    "celer": Contender("celer", celer_solver, _lasso, calibrated=True),
    "adelie": Contender("adelie", adelie_path, _lasso, calibrated=True),
    "pycasso": Contender("pycasso", pycasso_path, _dense_mcp, calibrated=True),
    "skein-glm": Contender("skein_glm", skein_path, _mcp_regression, calibrated=True),
    "statgpu": Contender("statgpu", statgpu_fits, _mcp_regression),
}
