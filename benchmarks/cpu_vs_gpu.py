"""Every backend and device present, fused and portable, on the paper's instances.

Each row runs twice. The first call is shown apart, as it may compile. In the second, the package's
own transfers, λ_max and the solve are timed with the device synchronised. The speed-up is that of
their sum over the fused CPU row. Bandwidth counts one pass over A per iteration for a fused step of
pDCAe or pDCA, and two for the others. The method "many" is `solve_many` on 100 targets.

Only a row that lacks memory is skipped. The exit code is 1 if a solve fails, if the answers
disagree, or if a GPU was found or required and none was used.
"""

import argparse
import functools
import importlib
import itertools
import pathlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from parts.cases import Case, signal
from parts.common import hardware, paper_instance, print_table, timed, write_json
from parts.model_cases import ManyTargets

import gpudca
from gpudca._arrays import Place, gpus, to_numpy

_LAM, _MANY_LAM, _TARGETS = 5e-4, 0.05, 100
_AGREEMENT = 1e-3  # of the objectives, relatively: the paper's rule stops that far from the end
#: The default tolerance, and room for the rounding of the data to float32.
_STATIONARITY = 2e-3

Row = dict[str, Any]


def find_places() -> dict[Place, str]:
    """Each library on each of its devices, with the name of the GPU."""
    places = {Place(): ""}
    if gpus.installed("torch"):
        places[Place("torch", "cpu")] = ""
    for backend in gpus.INSTALL:
        for index, name in enumerate(gpus.find(backend).names):
            places[Place(backend, f"cuda:{index}")] = name
    return places


def _wait(place: Place) -> None:
    if place.backend == "cupy":
        importlib.import_module("cupy").cuda.Device(place.index).synchronize()
    elif place.is_cuda:
        importlib.import_module("torch").cuda.synchronize(place.device)


def _free_the_pool(place: Place) -> None:
    """Or the other library would find the GPU full."""
    if place.backend == "cupy":
        with (cupy := importlib.import_module("cupy")).cuda.Device(place.index):
            cupy.get_default_memory_pool().free_all_blocks()
    elif place.is_cuda:
        importlib.import_module("torch").cuda.empty_cache()


def measure(place: Place, A: np.ndarray, b: np.ndarray, method: str, kernels: str) -> Row:
    def synchronised(work: Callable[[], Any]) -> tuple[float, Any]:
        _wait(place)
        return timed(lambda: (work(), _wait(place))[0])

    keywords: dict[str, Any] = {"kernels": kernels, "progress": False}
    if method not in ("auto", "many"):
        keywords |= {"method": method, "stop": "step"}
    transfer, data = synchronised(lambda: (place.put(A), place.put(b)))
    lambda_max = 0.0
    if method in ("pdcae", "pdca"):
        lambda_max, top = synchronised(lambda: gpudca.squared_spectral_norm(data[0], tol=1e-4))
        keywords["lipschitz"] = 1.01 * top
    if method == "many":
        solve = functools.partial(gpudca.solve_many, *data, gpudca.L1MinusL2(_MANY_LAM), **keywords)
        seconds, batch = synchronised(solve)
        found, result = batch.xs, max(batch.results, key=lambda one: one.stationarity)
    else:
        solve = functools.partial(gpudca.solve, *data, gpudca.L1MinusL2(_LAM), **keywords)
        seconds, result = synchronised(solve)
        found = result.x[None]
    back, x = synchronised(lambda: to_numpy(found))
    passes = 1 if kernels == "fused" else 2
    moved = passes * A.nbytes * result.n_iter if method.startswith("pdca") else None
    row = {"transfer": transfer + back, "lambda_max": lambda_max, "solve": seconds, "x": x}
    row |= {"total": transfer + back + lambda_max + seconds, "n_iter": result.n_iter}
    row |= {"status": result.status, "route": result.route}
    return row | {"gb_per_second": moved and moved / seconds / 1e9}


def _many_targets(A: np.ndarray) -> Case:
    rng = np.random.default_rng(0)
    B = np.transpose([signal(A, len(A) // 20, rng, 0.05) for _ in range(_TARGETS)])
    return ManyTargets(A, B, "l1-l2", np.array([_MANY_LAM]))


def _fault(row: Row) -> str | None:
    if not row["agrees"]:
        return "its objective is not the first row's"
    if row["method"] in ("auto", "many") and not row["stationarity"] <= _STATIONARITY:
        return f"its stationarity is {row['stationarity']:.1e}"
    is_as_in_the_paper = (row["method"], row["status"]) == ("pdca", "max_iter")
    return None if row["status"] == "converged" or is_as_in_the_paper else row["status"]


def run(options: argparse.Namespace, places: dict[Place, str], report: dict[str, Any]) -> None:
    """It fills the report's lists, and writes it after each row."""
    for size in options.sizes:
        single = Case(*paper_instance(size), "l1-l2", np.array([_LAM]))
        for dtype, method in itertools.product(options.dtypes, options.methods):
            case = _many_targets(single.A) if method == "many" else single
            (A, b), base = (v.astype(dtype, copy=False) for v in (case.A, case.b)), None
            for place, kernels in itertools.product(places, options.kernels):
                row = {"size": size, "dtype": dtype, "method": method, "kernels": kernels}
                row |= {"backend": place.backend, "device": place.device, "name": places[place]}
                title = " ".join(map(str, row.values())).strip()
                try:
                    row["first_call"] = measure(place, A, b, method, kernels)["total"]
                    row |= measure(place, A, b, method, kernels)
                    _free_the_pool(place)
                except Exception as error:  # the other rows may still tell something
                    kind = "skipped" if gpus.is_out_of_memory(error) else "failed"
                    report[kind].append(f"{title} ({type(error).__name__}: {error})")
                else:
                    objectives, residuals = case.measures(row.pop("x").astype(float)).T
                    row["objective"] = float(objectives.mean())
                    row["stationarity"], base = float(residuals.max()), base or row
                    row["speed_up"] = base["total"] / row["total"]
                    row["agrees"] = abs(row["objective"] / base["objective"] - 1) <= _AGREEMENT
                    report["rows"].append(row)
                    if fault := _fault(row):
                        report["failed"].append(f"{title} ({fault})")
                write_json(options.output, report)


def plot(rows: list[dict[str, Any]], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    groups = [
        list(g) for _, g in itertools.groupby(rows, lambda r: (r["size"], r["dtype"], r["method"]))
    ]
    figure = Figure((8, sum(0.9 + 0.28 * len(group) for group in groups)), layout="constrained")
    for ax, group in zip(figure.subplots(len(groups), squeeze=False)[:, 0], groups, strict=True):
        names, left = (
            ["{backend} {device}, {kernels}".format(**row) for row in group],
            np.zeros(len(group)),
        )
        for part in ("transfer", "lambda_max", "solve"):
            bars = ax.barh(names, widths := [row[part] for row in group], left=left, label=part)
            left += widths
        ax.bar_label(bars, [f" {row['speed_up']:.2g}×" for row in group])
        size = group[0]["size"]
        ax.set_title(
            f"{720 * size} × {2560 * size}, {group[0]['dtype']}, {group[0]['method']}", fontsize=10
        )
        ax.set(xlabel="seconds", xlim=(0, 1.12 * left.max()))
        ax.invert_yaxis()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1], choices=range(1, 11))
    for name, default, choices in [
        ("--methods", 3, ["auto", "pdcae", "many", "gist", "pdca"]),
        ("--dtypes", 2, ["float64", "float32"]),
        ("--kernels", 2, ["fused", "portable"]),
    ]:
        parser.add_argument(name, nargs="+", default=choices[:default], choices=choices)
    parser.add_argument("--output", type=pathlib.Path, default="results/cpu_vs_gpu.json")
    parser.add_argument("--require-gpu", action="store_true", help="fail if there is none")
    options = parser.parse_args(arguments)

    places, report = (
        find_places(),
        {"hardware": hardware(), "skipped": [], "failed": [], "rows": []},
    )
    print(hardware())
    for place in filter(places.get, places):
        print(f"{place.backend} {place.device}: {places[place]}")
    for backend in gpus.INSTALL:
        if problem := gpus.find(backend).problem:
            kind = "failed" if gpus.find(backend).broken else "skipped"
            report[kind].append(f"{backend} on cuda ({problem})")
    print(flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)  # the table shows the status
        run(options, places, report)

    rows = report["rows"]
    forms = dict.fromkeys(("size", "dtype", "method", "backend", "device", "kernels", "route"), "")
    forms |= dict.fromkeys(("first_call", "transfer", "lambda_max", "solve"), ".3f")
    forms |= {"n_iter": "", "status": "", "gb_per_second": ".1f", "speed_up": ".2f"}
    forms |= {"stationarity": ".1e", "agrees": ""}
    print_table(
        list(forms),
        [["" if r[k] is None else f"{r[k]:{f}}" for k, f in forms.items()] for r in rows],
    )
    wanted = options.require_gpu or any(place.is_cuda for place in places)
    if wanted and all(row["device"] == "cpu" for row in rows):
        report["failed"].append("No GPU was used.")
    for kind, word in ("skipped", "Skipped"), ("failed", "FAILED"):
        print(*(f"{word}: {reason}\n" for reason in report[kind]), sep="", end="")
    write_json(options.output, report)
    print(f"Wrote {options.output}")
    if rows and gpus.installed("matplotlib"):
        plot(rows, options.output.with_suffix(".png"))
        print(f"Wrote {options.output.with_suffix('.png')}")
    return 1 if report["failed"] or not rows else 0


if __name__ == "__main__":
    raise SystemExit(main())
