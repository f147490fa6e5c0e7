"""What all four estimators share: their parameters, and the way from (X, y) to a problem."""

import dataclasses
import types
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._arrays import Place, checks, labelled
from .._errors import ConvergenceWarning, warn
from .._losses import Loss
from .._losses.likelihood import CoupledLoss
from .._operators.convert import Source
from .._operators.weightless import without_fill
from .._penalties import Penalty, Thresholded, named_penalty
from .._penalties.kinds.base import with_lam
from .._penalties.kinds.groups import checked_labels, in_sorted_order
from .._penalties.regularisers.bounded import checked_bounds
from .._running.arguments.inputs import as_loss, as_penalty, checked_precision
from .._running.calls.solve import DEFAULTS
from .._running.job import Job
from .._running.outcome.advice import Remedies
from .._running.setup.placement import choose_device
from .._running.setup.posing import posed
from . import reading, scaling
from .sample import Sample
from .scaling import Scaling

REMEDIES = Remedies(
    "Fit again", "use dtype='float64'", "use standardize=True", "penalty_weights", "penalty='l1'"
)
#: Up to this many entries of X, a fold copies its rows. Beyond, the others get no weight.
_COPIED_BY_ROWS = 2**22
_LOST_OFFSET = (
    "This model was fitted with an offset, and got none here, so it is taken as zero. Pass offset, "
    "or offset=0 if that is meant. In a scikit-learn search, use sklearn.set_config("
    "enable_metadata_routing=True) and the estimator's own score, which then gets the offset."
)


class FitWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


class DCModel(BaseEstimator):
    penalty: Any
    gamma: Any
    loss: Any
    ridge: Any
    penalty_weights: Any
    positive: Any
    fit_intercept: Any
    standardize: Any
    method: Any
    tol: Any
    max_iter: Any
    device: Any
    coef_: Any
    intercept_: Any
    # Pickles from before these were parameters do not hold them.
    feature_groups: Any = None
    bounds: Any = None
    joint: Any = False
    dtype: Any = None
    l1_ratio: Any = 1.0
    #: The columns' labels, if X had any; and whether the fit had an offset.
    _names: Any = None
    _has_offset = False
    #: Of each group, if they are made orthonormal.
    _ranks: Any = None
    #: While a scorer calls it: what it cannot pass on, such as the offset of the test rows.
    _held_out: Mapping[str, Any] = types.MappingProxyType({})
    #: The command line puts its own here.
    _wording = REMEDIES
    # With scikit-learn's metadata routing enabled, an offset arrives without being asked for.
    __metadata_request__fit: ClassVar = {"offset": True}

    def _keep(self, parameters: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, as scikit-learn requires."""
        for name in parameters.keys() - {"self"}:
            setattr(self, name, parameters[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # Regressors and classifiers fill these in.

    def _targets(self, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _row_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights

    def _store(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Keep one row of coefficients, and one intercept, per problem."""
        raise NotImplementedError

    def _intercepts(self, sample: Sample, coefs: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """What `_store` takes beside the coefficients, for several fits to the `sample`."""
        return intercepts

    def _as_given(self, sample: Sample) -> tuple[Any, dict[str, Any]]:
        """Its y, and what else `score` would take."""
        offsets, rows = sample.offsets, len(sample.labels)
        offset = None if offsets is None else np.moveaxis(offsets, 1, 0).reshape(rows, -1)
        return sample.labels, {"offset": offset}

    def _loss(self) -> Loss:
        return as_loss(self.loss)

    @property
    def _is_auto(self) -> bool:
        """Then it is MCP with `gamma="auto"`, on standardised columns and shuffled folds."""
        return isinstance(self.penalty, str) and self.penalty == "auto"

    @property
    def _penalty_given(self) -> Any:
        return "mcp" if self._is_auto else self.penalty

    @property
    def _standardises(self) -> Any:
        return True if self._is_auto and self.standardize is False else self.standardize

    def _own_weights(self, sample: Sample) -> np.ndarray:
        """As the caller gave them, but for a common factor."""
        return sample.weights

    def _remedies(self) -> Remedies:
        own = self._wording
        scales, names = "" if self._standardises else own.scales, own.names or self._names
        return own._replace(scales=scales, names=names)

    def _bounds(self, size: int) -> np.ndarray:
        return checked_bounds(
            (None, None) if self.bounds is None else self.bounds, size, self._names
        )

    def _is_one_problem(self) -> bool:
        """Whether all outputs are solved together."""
        return checks.flag("joint", self.joint) or isinstance(self._loss(), CoupledLoss)

    def _feature_groups(self) -> np.ndarray | None:
        if self.feature_groups is None:
            return None
        given, own = labelled.split(self.feature_groups)
        groups, count = checked_labels("feature_groups", given), self.n_features_in_
        order = labelled.places("feature_groups", own, self._names, "feature")
        groups = groups if order is None else groups[order]
        if len(groups) != count:
            raise ValueError(f"feature_groups must have {count} labels, got {len(groups)}.")
        return groups

    def _penalty(self, alpha: float | None, gamma: Any) -> Penalty:
        """With None, a penalty object keeps its own strength."""
        weights, positive = self.penalty_weights, checks.flag("positive", self.positive)
        groups, count, per = self._feature_groups(), self.n_features_in_, "feature"
        if groups is None:
            weights = labelled.aligned("penalty_weights", weights, self._names)
        else:
            count, per = len(np.unique(groups)), "group"
            if weights is not None:
                weights = in_sorted_order(
                    "penalty_weights", weights, labelled.split(self.feature_groups)[0], groups
                )
        if weights is not None:
            weights = checks.vector("penalty_weights", weights, count, per)
            checks.factors("penalty_weights", weights)
        if isinstance(self.penalty, str):
            weights = weights if weights is not None or self._ranks is None else self._ranks**0.5
            keywords = {"weights": weights, "positive": positive, "groups": groups}
            return named_penalty(self._penalty_given, alpha or 0.0, gamma, **keywords)
        penalty = as_penalty(self.penalty)
        if self.gamma is not None or weights is not None or positive or groups is not None:
            where = "to the object itself" if isinstance(penalty, Thresholded) else "in its code"
            raise ValueError(
                "gamma, penalty_weights, feature_groups and positive go with a penalty's name, but "
                f"penalty is {penalty!r}; give them {where}."
            )
        penalty = penalty._following(self._names) if isinstance(penalty, Thresholded) else penalty
        if self._ranks is not None and isinstance(penalty, Thresholded) and penalty._groups:
            has_default = np.all(penalty.weights == np.sqrt(penalty._groups.sizes))
            penalty = penalty._with(weights=self._ranks**0.5) if has_default else penalty
        return penalty if alpha is None else with_lam(penalty, alpha)

    def _sample(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> tuple[Sample, np.ndarray]:
        """The rows that count, and which of the caller's rows they are."""
        self._names, self._has_offset = labelled.column_names(X), offset is not None
        X, y = reading.read_training_data(self, X, y)
        weights = self._row_weights(y, reading.read_weights(sample_weight, len(y)))
        kept = weights > 0
        if not kept.all():
            y, weights = y[kept], weights[kept]
        targets, offsets = self._targets(y), None
        if offset is not None:
            offsets = reading.read_offset(offset, len(kept), self._outputs(targets), self._loss())
            offsets = offsets[kept].T
        if self._is_one_problem() and len(targets) > 1:
            targets, offsets = targets.T[None], None if offsets is None else offsets.T[None]
        source, place = without_fill(Source.of(X), ~kept), Place.of(X)
        X = X if kept.all() else source.data
        source = dataclasses.replace(source, has_no_fill=True)  # a fold's other rows are data too
        if self.device is not None:
            place = choose_device(
                source, self.device, None, checked_precision(self.dtype), self._solves()
            )
        is_large = source.kind == "dense" and source.entries > _COPIED_BY_ROWS
        if place.is_cuda or is_large or reading.stays_as_it_is(X):
            picked = None if kept.all() else np.flatnonzero(kept)
            sample = Sample(X, targets, weights, y, offsets, place, source.shared(), picked)
        else:
            sample = Sample(X if kept.all() else X[kept], targets, weights, y, offsets)
        ranks = self._scaling(sample).ranks if self.standardize == "groups" else None
        self._ranks = None if ranks is None else np.maximum(ranks, 1)
        return sample, kept

    def _solves(self) -> int:
        """About how many a fit takes."""
        return 1

    def _outputs(self, targets: np.ndarray) -> int:
        return len(targets)

    def _scaling(self, sample: Sample) -> Scaling:
        precision = sample.source.dtype(checked_precision(self.dtype))
        if isinstance(self.standardize, str):
            checks.choice("standardize", self.standardize, ["groups"], "True, or False")
            penalty: Any = self.penalty
            penalty = penalty._following(self._names) if isinstance(penalty, Thresholded) else self
            groups = self._feature_groups() if penalty is self else penalty.groups
            if groups is not None and penalty.positive:
                raise ValueError(
                    "standardize='groups' mixes a group's columns, so their signs cannot be held; "
                    "leave positive out, or use standardize=True."
                )
            if groups is not None:
                return scaling.orthonormal(sample, groups, self.fit_intercept, precision)
        elif not checks.flag("standardize", self._standardises):
            return Scaling(np.ones(sample.source.shape[1], precision))
        return scaling.standardised(sample, precision)

    def _problem(self, sample: Sample) -> tuple[Any, Scaling, dict[str, Any]]:
        """The matrix to solve on, how it was made from X, and the keywords."""
        own = self._scaling(sample)
        names = ("ridge", "l1_ratio", "fit_intercept", "method", "tol", "max_iter", "dtype")
        keywords = {name: getattr(self, name) for name in names}
        if self.device is not None or (own.basis is not None and sample.place.is_cuda):
            keywords["device"] = sample.place.device
        if self.bounds is not None:
            keywords["bounds"] = tuple(self._bounds(len(own.scale)) * own.scale)
        return (
            own.source(sample),
            own,
            keywords | {"loss": self._loss(), "sample_weight": sample.shares},
        )

    def _jobs(
        self, sample: Sample, penalty: Penalty, solves: int, starts: Any = None, **more: Any
    ) -> Iterator[tuple[AbstractContextManager[Job], Scaling]]:
        """One for each problem, not yet posed; and how its matrix was made from X."""
        sample = sample.on_all_rows()
        A, scale, keywords = self._problem(sample)
        joint = bool(self.joint) if sample.targets.ndim == 3 else None
        for problem, b in enumerate(sample.targets):
            own = {
                "offset": sample.offset(problem),
                "x0": None if starts is None else starts[problem],
            }
            given = DEFAULTS | keywords | own | more
            remedies = self._remedies()
            yield (
                posed(A, b, penalty, given, remedies=remedies, joint=joint, strengths=solves),
                scale,
            )

    def _within_bounds(self, coefs: np.ndarray) -> np.ndarray:
        """Rounding may have carried one across."""
        if self.bounds is None:
            return coefs
        return np.asarray(np.clip(coefs, *self._bounds(coefs.shape[-1]).astype(coefs.dtype)))

    def _predictor(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        z = reading.times_coefficients(self, X) + self.intercept_
        offset = self._held_out.get("offset") if offset is None else offset
        if offset is None and self._has_offset:
            warn(_LOST_OFFSET, UserWarning)
        if offset is None:
            return z
        return z + reading.read_offset(offset, len(z), z[0].size, self._loss()).reshape(z.shape)

    def _score(self, metric: Any, predicted: np.ndarray, y: Any, sample_weight: Any) -> float:
        y, weights = reading.on_host("y", y), reading.read_weights(sample_weight, len(predicted))
        return float(metric(y, predicted, sample_weight=None if sample_weight is None else weights))
