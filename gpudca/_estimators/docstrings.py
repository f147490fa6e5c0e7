"""The parameters that the estimators' docstrings share."""

from typing import Any

AUTO = """
        "auto" tries a short grid of shapes, scaled to the loss's curvature and ending in ℓ1."""
AUTO_PENALTY = """ Start with "auto": it standardises the columns, shuffles the folds
        repeatably, and takes ℓ1 unless a shape of MCP is clearly better on them."""
CV_PARAMETERS = """alphas : int or array, default 50
        The strengths, or how many: a geometric grid down from the one that selects nothing.
    min_ratio : float, optional
        The grid's last strength over its first: 1e-3 with more samples than features, else 1e-2.
        By default the grid goes on from there, if the held-out loss asks for it.
    max_nonzeros : int, optional
        The grid ends before the first fit to all rows that has more.
    cv : int, splitter or iterable, default 5
        As in scikit-learn. With ``groups`` in `fit`, a whole number keeps each group in one fold.
    scoring : str or callable, optional
        scikit-learn's, or "concordance" for Cox; ``cv_losses_`` is then minus the score. It gets
        ``sample_weight`` if the rows' weights differ, but no class weights. None is the model's own
        loss.
    random_state : int or RandomState, optional
        If given, the rows of a whole-number ``cv`` are shuffled by it.
    rule : {"min", "1se"}
        The lowest mean held-out loss, or the largest strength within one standard error of it.
    n_jobs : int, optional
        How many folds joblib runs at once."""
PARAMETERS = """penalty : str or Penalty, default "mcp"
        "l1", "l1-l2", "log", "mcp", "scad", "transformed-l1", "capped-l1", "trimmed-l1", or a
        penalty object.{AUTO_PENALTY}
    gamma : float, optional
        The named penalty's shape parameter (``gamma``, ``eps``, ``a``, ``cap`` or ``k``). None is
        its default; "trimmed-l1" has none. Infinity is the ℓ1 limit.{AUTO}
    ridge : float, default 0
        Adds ``(ridge/2)‖coef‖²``.
    l1_ratio : float in [0, 1], default 1
        An elastic net: the penalty is taken at ``alpha·l1_ratio``, and
        ``½·alpha·(1 − l1_ratio)·Σ wⱼ·coefⱼ²`` is added, with the ``penalty_weights`` ``wⱼ``.
    penalty_weights : array of shape (n_features,), optional
        Factors on ``alpha``; zero leaves a feature unpenalised, and infinity excludes it.
    feature_groups : array of shape (n_features,), optional
        Labels. A group enters or leaves as one, and has one entry of ``penalty_weights``.
    positive : bool, default False
    bounds : (low, high), optional
        Limits on ``coef_``, with ``low ≤ 0 ≤ high``: numbers, None, or one per feature.{LINEAR}
    standardize : bool or "groups", default False
        Penalise the coefficients of columns scaled to unit variance. ``coef_`` is in the original
        units. "groups" makes each group orthonormal, with weight √rank, on a copy of ``X``.
    method, tol, max_iter, device, dtype
        As for `gpudca.solve`."""


_LINEAR = """
    joint : bool, default False
        Select the same features for all targets or classes.
    fit_intercept : bool, default True"""
CLASS_WEIGHT = """class_weight : dict or "balanced", optional
        Factors on the sample weights, by label. "balanced" gives each class the same total."""


def documented(**more: str) -> Any:
    """Fills in the parameters that the classes' docstrings share."""
    parts = {
        "PARAMETERS": PARAMETERS,
        "CLASS_WEIGHT": CLASS_WEIGHT,
        "AUTO": "",
        "AUTO_PENALTY": AUTO_PENALTY if "AUTO" in more else "",
        "LINEAR": _LINEAR,
    } | more

    def fill(cls: Any) -> Any:
        for name, text in parts.items():
            cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{" + name + "}", text)
        return cls

    return fill
