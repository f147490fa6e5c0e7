"""What a search by cross-validation leaves behind: a path of models, and the choice among them."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._arrays import checks
from . import grid
from .base import DCModel

RULES = ("min", "1se")
#: Bounded penalties give runs of equal fits: rounding must not choose among them.
_TIE = 1e-9
#: What a fit learns of the data, whatever its strength.
_OF_THE_DATA = (
    *("n_features_in_", "feature_names_in_", "classes_", "unique_times_"),
    *("_names", "_wording", "_has_offset", "_ranks", "_strata", "_steps", "_class_factors"),
)


class PathModel(DCModel):
    alphas_: np.ndarray
    cv_losses_: np.ndarray
    gamma_: Any
    _single_type: Any
    #: Of each fold's losses, the part that is the same for every model.
    _floors: Any = 0.0
    #: For each strength: what `_store` takes for the intercepts, and whether the fit converged.
    _intercept_path: Any = None
    _converged_path: Any = None

    def _sibling(self, kind: Any, **changes: Any) -> Any:
        """An estimator with these parameters as far as it has them, that knows the same data."""
        other, own = kind(), self.get_params(deep=False) | changes
        vars(other).update({name: own[name] for name in vars(other).keys() & own.keys()})
        vars(other).update({name: vars(self)[name] for name in vars(self).keys() & _OF_THE_DATA})
        return other

    def _single(self, gamma: Any) -> Any:
        return self._sibling(
            self._single_type,
            penalty=self._penalty_given,
            gamma=gamma,
            standardize=self._standardises,
        )

    def _store_path(
        self, coefs: np.ndarray, intercepts: np.ndarray, is_converged: np.ndarray, best: int
    ) -> None:
        each = []
        for point in zip(coefs, intercepts, strict=True):
            self._store(*point)
            each.append(self.intercept_)
        self._store(coefs[best].copy(), intercepts[best].copy())
        self.coef_path_ = coefs.reshape(len(coefs), *self.coef_.shape)
        self.intercept_path_ = np.array(each)
        self._intercept_path, self._converged_path = intercepts, is_converged
        self.alpha_, self.converged_ = float(self.alphas_[best]), bool(is_converged[best])

    def _choose(self, rule: str) -> int:
        losses = self.cv_losses_ - self._floors
        mean = losses.mean(axis=1)
        best = np.argmin(mean)
        slack = grid.standard_error(losses[best]) if rule == "1se" else 0
        return int(np.argmax(mean <= mean[best] + slack + _TIE * abs(mean[best])))

    def _neighbours(self, alpha: float) -> tuple[int, int, float]:
        """The places in the grid of the strengths above and below, and the share of the second."""
        alphas = self.alphas_
        for place in np.flatnonzero(abs(alphas - alpha) <= _TIE * alpha)[:1]:
            return place, place, 0.0
        if alpha > alphas[0] and not self.coef_path_[0].any():
            return 0, 0, 0.0
        if not alphas[-1] < alpha < alphas[0]:
            raise ValueError(
                f"alpha={alpha:g} is outside the path, which goes from {alphas[0]:.6g} to "
                f"{alphas[-1]:.6g}; fit {self._single_type.__name__} there, or give other alphas."
            )
        below = int(np.count_nonzero(alphas > alpha))
        return below - 1, below, (alphas[below - 1] - alpha) / (alphas[below - 1] - alphas[below])

    def at(self, alpha: float | str) -> Any:
        """The fitted single estimator at a strength, or at the choice of "min" or "1se".

        Between two of ``alphas_`` it is their linear interpolation, as in glmnet. That has not been
        checked on the data, so its ``converged_`` is False; call its ``fit`` to solve there.
        """
        check_is_fitted(self, "coef_")
        if self._intercept_path is None:
            raise ValueError("This model was stored without its path's intercepts; fit it again.")
        if not isinstance(alpha, numbers.Real):
            alpha = self.alphas_[self._choose(checks.choice("alpha", alpha, RULES, "a number"))]
        single = self._single(self.gamma_)
        single.alpha = checks.number("alpha", alpha)
        above, below, share = self._neighbours(single.alpha)
        coef, intercept = (
            path[above] + float(share) * (path[below] - path[above])
            for path in (self.coef_path_, self._intercept_path)
        )
        single._store(np.atleast_2d(coef), intercept)
        single.converged_, single.n_iter_ = bool(self._converged_path[above] and not share), 0
        return single

    def plot(self, ax: Any = None) -> Any:
        """Draw the cross-validation curve, on `ax` or a new figure; return the axes."""
        from .._plots import plot_cv

        check_is_fitted(self, "coef_")
        errors = grid.standard_error(self.cv_losses_ - self._floors)
        return plot_cv(self.alphas_, self.cv_losses_.mean(axis=1), errors, self.alpha_, ax)
