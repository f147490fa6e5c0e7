"""The solvers of r_cases.py. R runs in a process of its own, and times only its own fit."""

import os
import pathlib
import subprocess
import tempfile
from typing import Any

import numpy as np

from .contenders import Contender, SelfTimed


def gpudca_default(case: Any, tol: float) -> np.ndarray:
    from sklearn.model_selection import PredefinedSplit

    import gpudca

    m, n = case.A.shape
    if case.job == "path":
        p = gpudca.L1(1) if case.size == 1 else gpudca.MCP(1, groups=np.arange(n) // case.size)
        model = {"loss": case.loss, "fit_intercept": True, "sample_weight": np.full(m, 1 / m)}
        path = gpudca.solve_path(case.A, case.b, p, lams=case.lams, tol=tol, **model)
        return np.c_[[result.intercept for result in path.results], path.xs]
    search = {"alphas": case.lams, "cv": PredefinedSplit(case.fold_of_row), "tol": tol}
    if case.loss == "cox":
        return gpudca.DCCoxCV("l1", **search).fit(case.A, case.b).coef_path_
    model = gpudca.DCClassifierCV("l1", loss=case.loss, **search).fit(case.A, case.b)
    return model.coef_path_.reshape(len(case.lams), -1)


class _R:
    """It keeps the last case, so that a fit is timed with its data already in R."""

    def __init__(self) -> None:
        self.case: Any = None

    def _start(self, case: Any) -> None:
        self.case, self.folder = case, tempfile.TemporaryDirectory()
        given = {"A": case.A, "b": case.b, "lams": case.lams, "folds": case.fold_of_row + 1}
        for name, values in given.items():
            values.astype(float).ravel("F").tofile(pathlib.Path(self.folder.name, name))
        script = pathlib.Path(__file__).with_name("r_peers.R")
        self.process = subprocess.Popen(
            ["Rscript", script, self.folder.name, case.loss, str(case.size), case.job],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )

    def __call__(self, case: Any, tol: float) -> SelfTimed:
        if case is not self.case:
            self._start(case)
            self(case, 0.1)  # this loads the package
        print(tol, file=self.process.stdin, flush=True)
        seconds = float(self.process.stdout.readline())
        xs = np.fromfile(pathlib.Path(self.folder.name, "xs"))
        return SelfTimed(seconds, xs.reshape(len(case.lams), -1))


R_CONTENDERS = {
    "gpudca": Contender("gpudca", gpudca_default),
    "glmnet": Contender("R:glmnet", _R(), lambda case: case.size == 1, calibrated=True),
    "grpreg": Contender("R:grpreg", _R(), lambda case: case.size > 1, calibrated=True),
}
