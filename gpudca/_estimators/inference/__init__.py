"""How far to trust a fit's selection and its coefficients. docs/inference.md has the formulas."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ... import _plots
from ..._arrays import checks, labelled
from ..._errors import warn
from ..._losses import Logistic, Poisson, Squared
from ..._losses.cox import Cox
from ..._penalties import SeparablePenalty
from ..._penalties.kinds.groups import checked_labels
from ..._penalties.regularisers.binding import bind, is_thresholded
from ..._penalties.regularisers.grouped import GroupRegulariser
from ..._penalties.regularisers.sparse import SparseRegulariser
from .. import reading
from ..base import DCModel
from ..sample import Sample
from .adjustment import Clusters
from .local_rates import local_rates
from .moments import Moments, moments
from .splitting import split_estimates

#: The arrays of a `Summary`, in the order of its table.
COLUMNS = ("coef", "estimate", "se", "lower", "upper", "p_values", "local_fdr")
INTERVALS = ("debiased", "split")
TOO_NARROW = (
    "These intervals are too narrow for real effects among correlated columns, and for the "
    "logistic and Cox losses; intervals='split' covers better."
)
#: The table shows at most so many selected features, and so many of the strongest others.
_SHOWN_SELECTED, _SHOWN_OTHERS = 30, 5
#: On its own data no gradient is off by this share of its threshold, even between two strengths.
_OTHER_DATA = 0.5
#: A weight within this share of a whole number is a count.
_WHOLE = 1e-9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The outcome of `summary`. The arrays have an entry per feature, in the units of ``coef_``.

    Attributes
    ----------
    marginal_fdr : float
        The expected share of the selected features that are independent of the outcome.
    names : list of str
    coef : ndarray
    estimate, se, lower, upper, p_values : ndarray
        The coefficient without its shrinkage, with its interval and its test against zero. A
        column that the selected ones determine has an infinite ``se``.
    local_fdr : ndarray
        The probability that the feature is such noise.
    level : float
    intervals : {"debiased", "split"}
    sandwich : bool
        Whether the errors allow for weights, groups or overdispersion.
    caveat : str
        Where these intervals fail, if anywhere is known. The table ends with it.
    """

    marginal_fdr: float
    names: list[str]
    coef: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    p_values: np.ndarray
    local_fdr: np.ndarray
    level: float
    intervals: str = "debiased"
    sandwich: bool = False
    caveat: str = ""

    def _shown(self) -> np.ndarray:
        order = np.argsort(-abs(self.estimate) / self.se, kind="stable")
        is_selected = self.coef[order] != 0
        return np.r_[order[is_selected][:_SHOWN_SELECTED], order[~is_selected][:_SHOWN_OTHERS]]

    def __repr__(self) -> str:
        shown, count = self._shown(), len(self.names)
        width = max([len("feature"), *(len(self.names[j]) for j in shown)])
        lines = [
            f"{np.count_nonzero(self.coef)} of {count} features selected; marginal FDR "
            f"{self.marginal_fdr:.1%}; {100 * self.level:g}% intervals"
            + " by splitting" * (self.intervals == "split")
            + ", with sandwich errors" * self.sandwich,
            "feature".ljust(width) + "".join(f"{title:>11}" for title in COLUMNS),
        ]
        for j in shown:
            cells = (f"{getattr(self, name)[j]:>11.3g}" for name in COLUMNS)
            lines.append(self.names[j].ljust(width) + "".join(cells))
        lines += [f"and {count - len(shown)} more"] * (len(shown) < count)
        return "\n".join(lines + [self.caveat] * bool(self.caveat))

    def plot(self, ax: Any = None) -> Any:
        """Draw the table's intervals, on `ax` or a new figure; return the axes."""
        shown = self._shown()
        columns = np.array([self.coef, self.estimate, self.lower, self.upper])[:, shown]
        return _plots.plot_intervals(columns, [self.names[j] for j in shown], self.level, ax)


def summary(
    model: Any,
    X: Any,
    y: Any,
    *,
    level: float = 0.95,
    intervals: str = "debiased",
    groups: Any = None,
    random_state: Any = 0,
    **as_fit: Any,
) -> Summary:
    """False discovery rates, estimates, intervals and p-values, for a fitted estimator.

    Class weights, weights that are not whole numbers, ``groups`` and overdispersed counts get
    sandwich errors. The manual says how well each kind of interval covers.

    Parameters
    ----------
    model : estimator
        Of least squares, two-class logistic, Poisson or Cox regression, with a separable penalty.
    X, y
        The data that it was fitted to.
    level : float
        Of the intervals.
    intervals : {"debiased", "split"}
        "split" selects on half of the rows and refits on the other half, many times over. It costs
        several cross-validated fits, and is the one to report. "debiased" corrects the fit itself.
        That is quick, but its intervals for real effects are often too narrow.
    groups : array of shape (n_samples,), optional
        Labels, such as subjects. The rows of one group may depend on each other.
    random_state : int, RandomState or None, default 0
        Of the splits.
    **as_fit
        ``sample_weight``, ``offset`` and ``strata``, as the fit had them. Weights that are whole
        numbers count rows.

    Returns
    -------
    Summary
    """
    if not checks.number("level", level, above=0) < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level!r}; try 0.95.")
    data = _read(model, X, y, as_fit | {"groups": groups})
    if not _stand_alone(_regulariser(data.model)).all():
        raise ValueError("summary covers single features, not groups; leave feature_groups out.")
    return _summarised(data, level, intervals, random_state)


def of_single_features(model: Any, X: Any, y: Any, **as_summary: Any) -> Summary:
    """`summary` without the features in penalised groups. The others are adjusted for them."""
    intervals, seed = as_summary.pop("intervals", "debiased"), as_summary.pop("random_state", 0)
    return _summarised(_read(model, X, y, as_summary), 0.95, intervals, seed)


class _Data(NamedTuple):
    model: Any
    sample: Sample
    #: How many rows its weights count for.
    rows: float
    clusters: Clusters
    #: Whether the weights or the groups call for sandwich errors.
    is_robust: bool


def _stand_alone(penalty: SparseRegulariser) -> np.ndarray:
    if not isinstance(penalty, GroupRegulariser):
        return np.array(True)
    return np.asarray(penalty.groups.spread((penalty.groups.sizes == 1) | (penalty.weights == 0)))


def _summarised(data: _Data, level: float, intervals: str, random_state: Any) -> Summary:
    checks.choice("intervals", intervals, INTERVALS)
    (model, sample, rows, clusters, _), rng = data, check_random_state(random_state)
    penalty, coef = _regulariser(model), model.coef_.ravel().astype(np.float64)
    found, selected = moments(*data), np.count_nonzero(coef)
    is_alone, scaling = np.resize(_stand_alone(penalty), len(coef)), model._scaling(sample)
    scale = scaling.scale if scaling.basis is None else abs(scaling.inverse.diagonal())
    thresholds = rows * scale * np.where(is_alone, penalty.thresholds, 0.0)
    if (_dual_norms(penalty, found) > (1 + _OTHER_DATA) * thresholds)[
        (coef == 0) & (thresholds > 0)
    ].any():
        warn(
            "The model is not a fit to these data, so its summary means little; pass the X, y and "
            "weights that it was fitted to.",
            UserWarning,
        )

    def noise(lost: int) -> Any:
        """The residuals' spread, with so many more degrees of freedom lost; or each column's."""
        if found.dispersions is not None:
            return np.sqrt(found.dispersions)
        return 1.0 if found.squares is None else (found.squares / (rows - selected - lost)) ** 0.5

    if found.squares is not None and not (rows > selected + 1 and found.squares > 0):
        raise ValueError(
            f"{selected} features fit these {rows:g} rows with nothing left to measure the noise "
            "by; use a larger alpha."
        )
    is_used = is_alone & (found.curvatures > 0)
    with np.errstate(all="ignore"):
        estimate = np.where(is_used, coef + found.negative_gradient / found.curvatures, 0.0)
        se = noise(0) / np.sqrt(found.own_curvatures)
        tails = ndtr(-thresholds / (noise(1) * np.sqrt(found.row_curvatures)))
    low, high = penalty.box()
    is_penalised, sides = is_used & (thresholds > 0), 1 * (low < 0) + 1 * (high > 0)
    expected = float((sides * tails)[is_penalised].sum())
    chosen = int(np.count_nonzero(coef[is_penalised]))
    with np.errstate(all="ignore"):
        t = estimate * np.sqrt(found.curvatures) / noise(-1)
    is_robust = found.dispersions is not None
    if intervals == "split":
        kinds = np.broadcast_to(penalty.thresholds, coef.shape)
        estimate, se = split_estimates(model, sample, rows, kinds, clusters, is_robust, rng)
        t, is_used = estimate / se, is_used & (se < np.inf)
    # A sandwich from few groups is itself uncertain.
    freedom = np.inf if clusters.labels is None else clusters.labels.max()
    local, reach = np.ones(len(coef)), stdtrit(freedom, (1 + level) / 2) * se
    local[is_used] = local_rates(t[is_used])
    names = model._remedies().names or [f"x{j}" for j in range(len(coef))]
    p_values, rate = 2 * stdtr(freedom, -abs(estimate) / se), min(expected, chosen) / max(chosen, 1)
    columns = (coef, estimate, se, estimate - reach, estimate + reach, p_values, local)
    table: dict[str, Any] = {
        name: column[is_alone] for name, column in zip(COLUMNS, columns, strict=True)
    }
    names = [str(names[j]) for j in np.flatnonzero(is_alone)]
    kind: dict[str, Any] = {"intervals": intervals, "sandwich": is_robust}
    kind["caveat"] = TOO_NARROW if intervals == "debiased" else ""
    return Summary(rate, names, **table, level=level, **kind)


def _dual_norms(penalty: SparseRegulariser, found: Moments) -> np.ndarray:
    """On zeros, in the directions that are open to them."""
    low, high = penalty.box()
    return np.asarray(
        np.maximum(found.negative_gradient * (high > 0), -found.negative_gradient * (low < 0))
    )


def _read(fitted: Any, X: Any, y: Any, as_fit: dict[str, Any]) -> _Data:
    if not isinstance(fitted, DCModel):
        raise TypeError(
            f"summary needs one of gpudca's estimators, got {type(fitted).__name__}. Of a pipeline "
            "pass the last step with its own X, and of a search its best_estimator_."
        )
    check_is_fitted(fitted, "coef_")
    model: Any = copy.copy(fitted)
    if type(loss := model._loss()) not in (Squared, Logistic, Poisson, Cox):
        raise ValueError(
            "summary covers the squared, logistic, Poisson and Cox losses, not "
            f"loss={getattr(model, 'loss', loss)!r}."
        )
    if model.coef_.size > model.n_features_in_:
        raise ValueError("summary covers one target or two classes, not several; fit each alone.")
    takes = ["sample_weight", "offset", "groups"] + ["strata"] * isinstance(loss, Cox)
    for name in as_fit.keys() - takes:
        raise TypeError(f"Unknown argument {name!r}.{checks.suggestion(name, takes)}")
    has_strata = getattr(model, "_strata", None) is not None
    for name, had in (("offset", model._has_offset), ("strata", has_strata)):
        if had and as_fit.get(name) is None:
            raise ValueError(f"The model was fitted with {name}; pass summary the same.")
    reading.times_coefficients(model, X)  # it checks the columns and their names
    sample, kept = model._sample(X, y, **{k: v for k, v in as_fit.items() if k != "groups"})
    if not np.array_equal(getattr(model, "classes_", 0), getattr(fitted, "classes_", 0)):
        raise ValueError("y has other classes than the fit had; pass the y that it was fitted to.")
    counts, are_counts = np.ones(len(sample.weights)), True
    if (given := as_fit.get("sample_weight")) is not None:
        weights = reading.checked_weights(given, len(kept))[kept]
        is_whole = np.allclose(weights, weights.round(), rtol=_WHOLE, atol=0)
        are_counts = is_whole or not np.ptp(weights)
        counts = np.maximum(weights.round() if is_whole else weights, 1.0) if are_counts else counts
    labels = _numbered(as_fit.get("groups"), kept)
    has_class_weights = getattr(model, "class_weight", None) is not None
    is_robust = has_class_weights or labels is not None or not are_counts
    return _Data(model, sample, float(counts.sum()), Clusters(labels, counts), is_robust)


def _numbered(groups: Any, kept: np.ndarray) -> np.ndarray | None:
    if groups is None:
        return None
    labels = checked_labels("groups", labelled.split(groups)[0], "row", "give each row its subject")
    if len(labels) != len(kept):
        raise ValueError(f"groups must have {len(kept)} entries, one per row; got {len(labels)}.")
    distinct, numbers = np.unique(labels[kept], return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("groups has one label only, so no error can be measured; leave it out.")
    return numbers


def _regulariser(model: Any) -> SparseRegulariser:
    if hasattr(model, "alpha_"):
        penalty = model._penalty(model.alpha_, model.gamma_)
    else:
        penalty = model._penalty(model._strength(), model.gamma)
    if not (isinstance(penalty, SeparablePenalty) and is_thresholded(penalty)):
        raise ValueError(
            f"summary covers separable penalties, not {type(penalty).__name__}; use one such as "
            "'mcp' or 'l1'."
        )
    size = model.n_features_in_
    bounds = None if model.bounds is None else model._bounds(size)
    found = bind(penalty, 0.0, np.zeros(size), bounds, l1_ratio=model.l1_ratio)
    assert isinstance(found, SparseRegulariser)
    return found
