"""Pictures of results, paths, cross-validation curves and penalties, from NumPy arrays alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

_LABELLED = 8  # lines of a path
_BARS = 20


def _axes(ax: Any, **labels: str) -> Any:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
        ax = plt.subplots(layout="constrained")[1]
    ax.set(**labels)
    ax.grid(alpha=0.25)
    return ax


def _plain(name: object) -> str:
    return str(name).replace("$", r"\$")  # a dollar sign would start mathematical text


def _real(x: np.ndarray) -> tuple[np.ndarray, str]:
    return (np.abs(x), "|coefficient|") if np.iscomplexobj(x) else (x, "coefficient")


def _falling_strength(ax: Any, lams: np.ndarray) -> None:
    if lams.min() > 0:
        ax.set_xscale("log")
    elif lams.max() > 0:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    ax.xaxis.set_inverted(True)


def plot_coefficients(x: np.ndarray, title: str, ax: Any) -> Any:
    x, label = _real(x)
    support = np.flatnonzero(x)
    ax = _axes(ax, xlabel="feature", ylabel=label, title=title)
    ax.vlines(support, 0, x[support], linewidth=1)
    ax.plot(support, x[support], ".")
    ax.hlines(0, -0.5, len(x) - 0.5, color="black", linewidth=0.6)
    return ax


def plot_convergence(objective: np.ndarray, stationarity: np.ndarray, title: str, ax: Any) -> Any:
    ax = _axes(ax, xlabel="iteration", title=title)
    curves = {
        "stationarity": stationarity,
        "objective above the lowest": objective - objective.min(),
    }
    for label, values in curves.items():
        ax.plot(np.where(values > 0, values, np.nan), label=label)
    if any((values > 0).any() for values in curves.values()):
        ax.set_yscale("log")
    ax.legend()
    return ax


def plot_path(lams: np.ndarray, xs: np.ndarray, ax: Any, names: Any) -> Any:
    if names is not None and len(names) != xs.shape[1]:
        raise ValueError(
            f"names must have {xs.shape[1]} entries, one per feature; got {len(names)}."
        )
    order = np.argsort(-lams)
    lams, (xs, label) = lams[order], _real(xs[order])
    ax = _axes(ax, xlabel="λ", ylabel=label, title="Coefficient paths")
    used = np.flatnonzero(xs.any(axis=0))
    used = used[np.argsort((xs[:, used] != 0).argmax(axis=0), kind="stable")]
    ax.plot(lams, xs[:, used[_LABELLED:]], color="0.7", linewidth=0.7)
    lines = ax.plot(lams, xs[:, used[:_LABELLED]])
    if len(used):
        labels = [f"x[{j}]" if names is None else _plain(list(names)[j]) for j in used[:_LABELLED]]
        ax.legend(
            lines, labels, title="first to enter", fontsize="small", loc="lower left", ncols=2
        )
    _falling_strength(ax, lams)
    return ax


def plot_cv(alphas: np.ndarray, mean: np.ndarray, error: np.ndarray, chosen: float, ax: Any) -> Any:
    ax = _axes(ax, xlabel="alpha", ylabel="held-out loss", title="Cross-validation")
    ax.fill_between(alphas, mean - error, mean + error, alpha=0.2, label="one standard error")
    ax.plot(alphas, mean, ".-", label="mean over the folds")
    ax.axvline(chosen, color="black", linestyle="--", linewidth=1, label=f"chosen: {chosen:.3g}")
    _falling_strength(ax, alphas)
    ax.legend()
    return ax


def plot_effects(effects: np.ndarray, names: list[str], titles: list[str], ax: Any) -> Any:
    """Bars for the strongest features; `effects` has one row per title."""
    strength = np.abs(effects).max(axis=0)
    selected = np.count_nonzero(strength)
    shown = np.argsort(-strength)[: min(selected, _BARS)]
    title = f"The strongest {_BARS} of {selected}" if selected > _BARS else f"{selected} selected"
    ax = _axes(ax, xlabel="coefficient × standard deviation", title=f"{title} features")
    height, places = 0.8 / len(effects), np.arange(len(shown))
    bars = [
        ax.barh(places - 0.4 + (k + 0.5) * height, row[shown], height)
        for k, row in enumerate(effects)
    ]
    ax.set_yticks(places, [_plain(names[j]) for j in shown])
    ax.yaxis.set_inverted(True)
    if len(effects) > 1:
        ax.legend(bars, [_plain(title) for title in titles])
    return ax


def plot_intervals(columns: np.ndarray, names: list[str], level: float, ax: Any) -> Any:
    (coef, estimate, lower, upper), places = columns, np.arange(len(names))
    ax = _axes(ax, xlabel="coefficient", title=f"{100 * level:g}% intervals")
    is_finite = np.isfinite(lower)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.hlines(places[is_finite], lower[is_finite], upper[is_finite])
    ax.plot(estimate, places, "o", label="estimate")
    ax.plot(coef, places, "x", label="penalised")
    ax.set_yticks(places, [_plain(name) for name in names])
    ax.yaxis.set_inverted(True)
    ax.legend()
    return ax


def _reach(penalty: Callable[[float], float]) -> float:
    """Far enough to show the shape: twice as far as where the slope has fallen to a quarter."""
    edges = np.r_[0, 2.0 ** np.arange(-30, 30, 0.5)]
    slopes = np.diff([penalty(edge) for edge in edges]) / np.diff(edges)
    flat = slopes < 0.25 * slopes[0]
    return 2 * edges[flat.argmax()] if flat.any() else 4.0


def plot_penalty(penalty: Callable[[float], float], label: str, positive: bool, ax: Any) -> Any:
    drawn = ax is not None and ax.lines  # then match the curves that are there
    reach = float(np.max(ax.lines[0].get_xdata())) if drawn else _reach(penalty)
    grid = np.linspace(0 if positive else -reach, reach, 401)
    ax = _axes(ax, xlabel="coefficient", ylabel="penalty")
    ax.plot(grid, [penalty(t) for t in grid], label=label)
    ax.legend(fontsize="small")
    return ax
