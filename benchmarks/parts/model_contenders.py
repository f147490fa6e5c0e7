"""The solvers of model_cases.py: (case, tolerance) → a row of coefficients per λ, or per target."""

from typing import Any

import numpy as np

from .contenders import Contender


def _warm_path(model: Any, case: Any, tol: float, absolute: bool) -> np.ndarray:
    """Refit an estimator at each λ. Some tolerances are `absolute` violations."""
    xs = []
    for lam in case.lams:
        model.set_params(alpha=lam, tol=tol * lam if absolute else tol).fit(case.A, case.b)
        xs.append(model.coef_.T.flatten())
    return np.array(xs)


def gpudca_default(case: Any, tol: float) -> np.ndarray:
    import gpudca

    (m, n), lam = case.A.shape, case.lams[0]
    mean = {"sample_weight": np.full(m, case.weight), "tol": tol, "progress": False}
    if case.job == "many":
        return gpudca.solve_many(case.A, case.b, gpudca.L1(lam), **mean).xs
    if case.job == "recover":
        return gpudca.recover(case.A, case.b, gpudca.L1(1), noise=lam, tol=tol).x[None]
    if case.job == "groups":
        p = gpudca.L1(1, groups=np.arange(n) // case.size, weights=np.ones(n // case.size))
        return gpudca.solve_path(case.A, case.b, p, lams=case.lams, **mean).xs
    if case.job == "sources":
        p = gpudca.L1(lam, groups=np.arange(n) // 3, weights=np.ones(n // 3))
        return gpudca.solve_many(case.A, case.b, p, joint=True, **mean).xs.T.reshape(1, -1)
    if case.job == "cox":
        return gpudca.solve_path(
            case.A, case.b, gpudca.L1(1), lams=case.lams, loss="cox", **mean
        ).xs
    path = gpudca.solve_path(case.A, case.b, gpudca.L1(1), lams=case.lams, joint=True, **mean)
    return path.xs.transpose(0, 2, 1).reshape(len(case.lams), -1)


def gpudca_loop(case: Any, tol: float) -> np.ndarray:
    import gpudca

    penalty = gpudca.L1(case.lams[0] / case.weight)
    return np.array([gpudca.solve(case.A, b, penalty, tol=tol).x for b in case.b.T])


def spams_lars(case: Any, tol: float) -> np.ndarray:
    """It is exact, and uses every core."""
    import spams

    A, B = np.asfortranarray(case.A), np.asfortranarray(case.b)
    return spams.lasso(B, D=A, lambda1=case.lams[0] / case.weight).T.toarray()


def scikit_learn(case: Any, tol: float) -> np.ndarray:
    from sklearn.linear_model import Lasso

    return Lasso(case.lams[0], fit_intercept=False, tol=tol).fit(case.A, case.b).coef_


def scikit_learn_gram(case: Any, tol: float) -> np.ndarray:
    from sklearn.linear_model import Lasso

    model = Lasso(case.lams[0], fit_intercept=False, tol=tol, precompute=True)
    return model.fit(case.A, case.b).coef_


def skglm_solver(case: Any, tol: float) -> np.ndarray:
    import skglm
    from skglm.datafits import Cox
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    if case.job != "cox":
        settings = {"fit_intercept": False, "warm_start": True, "max_iter": 200}
        if case.job == "groups":
            return _warm_path(skglm.GroupLasso(case.size, **settings), case, tol, True)
        return _warm_path(skglm.MultiTaskLasso(**settings), case, tol, True)
    xs, x = [], np.zeros(case.A.shape[1])  # its estimator has no warm start
    for lam in case.lams:
        solver, loss = ProxNewton(tol=tol * lam, fit_intercept=False, max_iter=200), Cox(False)
        x = solver.solve(case.A, case.b, loss, L1(lam), x, case.A @ x)[0]
        xs.append(x.copy())
    return np.array(xs)


def spgl1_solver(case: Any, tol: float) -> np.ndarray:
    import spgl1

    return spgl1.spg_bpdn(case.A, case.b, case.lams[0], opt_tol=tol, iter_lim=10**4)[0][None]


def _job(*jobs: str) -> Any:
    return lambda case: case.job in jobs


MODEL_CONTENDERS = {
    "gpudca": Contender("gpudca", gpudca_default, calibrated=True),
    "gpudca-loop": Contender("gpudca", gpudca_loop, _job("many")),
    "spams": Contender("spams", spams_lars, _job("many")),
    "scikit-learn": Contender("sklearn", scikit_learn, _job("many"), calibrated=True),
    "scikit-learn-gram": Contender("sklearn", scikit_learn_gram, _job("many"), calibrated=True),
    "skglm": Contender("skglm", skglm_solver, _job("groups", "joint", "cox"), calibrated=True),
    "spgl1": Contender("spgl1", spgl1_solver, _job("recover"), calibrated=True),
}
