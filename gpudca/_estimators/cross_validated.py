"""The estimators that choose their strength by cross-validation."""

import numbers
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._arrays import checks
from .._arrays.errors import warn
from .._losses import Squared
from .._penalties import Penalty
from .._running.driver import INTERRUPT
from .._running.path import Path, checked_grid, checked_ratio, summary, trace
from .._running.progress import Progress
from .._running.session import Solved
from .base import DCModel, FitWarning, Sample, documented
from .tasks import Classification, Regression

_CV_PARAMETERS = """alphas : int or array, default 50
        The strengths, or how many: a geometric grid down from the one that selects nothing.
    min_ratio : float, optional
        The grid's last strength over its first: 1e-3 with more samples than features, else 1e-2.
    cv : int, splitter or iterable, default 5
        As in scikit-learn.
    rule : {"min", "1se"}
        The lowest mean held-out loss, or the largest strength within one standard error of it.
    n_jobs : int, optional
        How many folds joblib runs at once."""


class _Paths(NamedTuple):
    """One path per problem, on columns divided by `scale`."""

    paths: list[Path]
    solved: list[Solved]
    scale: np.ndarray


def _paths(
    model: DCModel, sample: Sample, penalty: Penalty, grid: np.ndarray, **more: Any
) -> _Paths:
    A, scale, keywords = model._problem(sample)
    found = [trace(A, b, penalty, grid, len(grid), 1, keywords | more) for b in sample.targets]
    return _Paths([path for path, _ in found], [one for _, all in found for one in all], scale)


def _fold(
    model: DCModel, sample: Sample, split: Any, penalty: Penalty, grid: np.ndarray
) -> tuple[np.ndarray, list[Solved]] | None:
    """The held-out loss at each strength, and how each solve went; None if interrupted."""
    if INTERRUPT.is_set():
        return None
    fitted = _paths(model, sample.rows(split[0]), penalty, grid, progress=False)
    test, loss, total = sample.rows(split[1]), model._loss(), np.zeros(len(grid))
    for path, target in zip(fitted.paths, test.targets, strict=True):
        for k, result in enumerate(path.results):
            z = np.asarray(test.X @ (result.x / fitted.scale) + result.intercept, dtype=np.float64)
            total[k] += np.average(loss.value(z, loss._target(target)), weights=test.weights)
    losses = (2 if isinstance(loss, Squared) else 1) * total / len(fitted.paths)
    return None if INTERRUPT.is_set() else (losses, [one.without_x() for one in fitted.solved])


class _CrossValidated(DCModel):
    alphas: Any
    min_ratio: Any
    cv: Any
    rule: Any
    n_jobs: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose ``alpha_`` and fit all rows with it. ``groups`` goes to the splitter."""
        checks.choice("rule", self.rule, ("min", "1se"))
        sample, labels, kept = self._sample(X, y, sample_weight)
        penalty, splits = self._penalty(1.0), self._splits(sample, labels, kept, groups)
        grid = self._grid(sample, penalty)
        # The final fit is on a path too, so it is the kind of minimum that the folds scored.
        whole = _paths(self, sample, penalty, grid)
        settings = type(self)(**self.get_params(deep=False) | {"cv": None})  # light to send
        jobs = (delayed(_fold)(settings, sample, split, penalty, grid) for split in splits)
        folds = []
        with Progress(None, "cross-validation", len(splits), " folds") as progress:
            for fold in Parallel(self.n_jobs, return_as="generator")(jobs):
                folds += [fold] if fold else []
                progress.advance()

        self.alphas_ = grid
        self.cv_losses_ = np.reshape([losses for losses, _ in folds], (-1, len(grid))).T
        # An interruption before the first fold ends leaves only the path itself to judge by.
        best = self._choose() if folds else np.argmin(sum(p.criterion() for p in whole.paths))
        self.alpha_ = float(grid[best])
        self._store_results([path.results[best] for path in whole.paths], whole.scale)
        coefs = np.stack([path.xs / whole.scale for path in whole.paths], axis=1)
        self.coef_path_ = coefs.reshape(len(grid), *self.coef_.shape)
        self.n_iter_ = sum(one.result.n_iter for one in whole.solved)
        # Separation at the weak end of a path is usual, and matters only if that end is chosen.
        solved = whole.solved + [one for _, all in folds for one in all]
        chosen = whole.solved[best :: len(grid)]
        failed = summary([one._replace(separated=False) for one in solved], "fits on the paths")
        if trouble := failed or summary(chosen, "final fits"):
            warn(trouble, FitWarning)
        return self

    def _splits(
        self, sample: Sample, labels: np.ndarray, kept: np.ndarray, groups: Any
    ) -> list[Any]:
        splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
        if groups is not None and len(groups := np.asarray(groups)) != len(kept):
            raise ValueError(
                f"groups must have {len(kept)} entries, one per row; got {len(groups)}."
            )
        generated = self.cv is None or isinstance(self.cv, numbers.Integral) or splitter is self.cv
        if generated and not isinstance(splitter, PredefinedSplit):
            splits = list(
                splitter.split(sample.X, labels, None if groups is None else groups[kept])
            )
        else:  # these name the caller's rows, the weightless ones included
            place = np.cumsum(kept) - 1
            splits = [[place[rows][kept[rows]] for rows in split] for split in splitter.split()]
        splits = [(train, test) for train, test in splits if len(train) and len(test)]
        if not splits:
            raise ValueError(f"cv={self.cv!r} gives no split with weighted rows on both sides.")
        return splits

    def _grid(self, sample: Sample, penalty: Penalty) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(checked_grid("alphas", self.alphas))[::-1].copy()
        count = checks.integer("alphas", self.alphas, minimum=1)
        ratio = 1e-3 if sample.weights.sum() > sample.X.shape[1] else 1e-2
        ratio = ratio if self.min_ratio is None else checked_ratio("min_ratio", self.min_ratio)
        A, _, keywords = self._problem(sample)
        keywords |= {"max_iter": 0, "progress": False}
        first = max(
            trace(A, b, penalty, None, 1, ratio, keywords)[0].lams[0] for b in sample.targets
        )
        return np.asarray(first * np.geomspace(1, ratio, count))

    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean held-out loss, and its standard error."""
        folds = self.cv_losses_.shape[1]
        return self.cv_losses_.mean(axis=1), self.cv_losses_.std(axis=1) / np.sqrt(
            max(folds - 1, 1)
        )

    def _choose(self) -> int:
        mean, error = self._curve()
        best = np.argmin(mean)
        # Bounded penalties give runs of equal fits: rounding must not choose among them.
        limit = mean[best] + (error[best] if self.rule == "1se" else 0) + 1e-9 * abs(mean[best])
        return int(np.argmax(mean <= limit))

    def plot(self, ax: Any = None) -> Any:
        """Draw the cross-validation curve, on `ax` or a new figure; return the axes."""
        from .._plots import plot_cv

        check_is_fitted(self, "coef_")
        return plot_cv(self.alphas_, *self._curve(), self.alpha_, ax)


def _documented(cls: Any) -> Any:
    cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{CV_PARAMETERS}", _CV_PARAMETERS)
    return documented(cls)


@_documented
class DCRegressorCV(_CrossValidated, Regression):
    """`DCRegressor` with ``alpha`` chosen by cross-validation along warm-started paths.

    Parameters
    ----------
    {CV_PARAMETERS}
    loss : {"squared", "huber", "poisson"} or Loss
    {PARAMETERS}

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (n_alphas,)
        Falling.
    cv_losses_ : ndarray of shape (n_alphas, n_folds)
        The mean held-out loss; for the squared loss, the mean squared error.
    coef_path_ : ndarray of shape (n_alphas, n_features)
    coef_, intercept_, n_iter_, converged_
        As for `DCRegressor`; ``n_iter_`` counts the whole path.
    """

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alphas: Any = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        gamma: float | None = None,
        loss: Any = "squared",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
    ) -> None:
        self._keep(locals())


@_documented
class DCClassifierCV(_CrossValidated, Classification):
    """`DCClassifier` with one ``alpha`` for all classes, chosen by cross-validation.

    Parameters
    ----------
    {CV_PARAMETERS}
    loss : {"logistic", "squared", "huber"} or Loss
    {PARAMETERS}

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (n_alphas,)
        Falling.
    cv_losses_ : ndarray of shape (n_alphas, n_folds)
        The mean held-out loss, averaged over the one-versus-rest problems.
    coef_path_ : ndarray of shape (n_alphas, *coef_.shape)
    classes_, coef_, intercept_, n_iter_, converged_
        As for `DCClassifier`; ``n_iter_`` counts the whole path.
    """

    def __init__(
        self,
        penalty: Any = "mcp",
        *,
        alphas: Any = 50,
        min_ratio: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        gamma: float | None = None,
        loss: Any = "logistic",
        ridge: float = 0.0,
        penalty_weights: Any = None,
        positive: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        method: Any = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        device: str | None = None,
    ) -> None:
        self._keep(locals())
