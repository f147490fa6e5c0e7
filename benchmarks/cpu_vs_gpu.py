"""Every backend and device present, fused and portable, on the paper's instances.

Transfer, λ_max and solve are timed apart, after a warm-up and with the device synchronised. The
speed-up is that of their sum over the fused CPU row. Bandwidth counts one pass over A per iteration
for a fused step of pDCAe or pDCA, and two for the others. The method "many" is `solve_many` on 100
targets.

The exit code is 1 if the answers disagree, or if a GPU was found or required and none was used.
"""

import argparse
import functools
import itertools
import pathlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from parts.cases import Case, signal
from parts.common import hardware, paper_instance, print_table, timed, write_json
from parts.model_cases import ManyTargets

import gpudca

_LAM, _MANY_LAM, _TARGETS = 5e-4, 0.05, 100
_AGREEMENT = 1e-3  # of the objectives, relatively: the paper's rule stops that far from the end


class Target(NamedTuple):
    backend: str
    device: str
    name: str
    put: Callable[[np.ndarray], Any]
    get: Callable[[Any], np.ndarray]
    wait: Callable[[], object] = lambda: None


def _cupy_targets() -> Iterator[Target]:
    import cupy

    for index in range(cupy.cuda.runtime.getDeviceCount()):  # with no GPU, it raises the cause

        def put(x: np.ndarray, index: int = index) -> Any:
            with cupy.cuda.Device(index):
                cupy.get_default_memory_pool().free_all_blocks()
                return cupy.asarray(x)

        name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
        yield Target(
            "cupy", f"cuda:{index}", name, put, cupy.asnumpy, cupy.cuda.Device(index).synchronize
        )


def _torch_targets() -> Iterator[Target]:
    import torch

    def get(x: Any) -> np.ndarray:
        return x.cpu().numpy()

    yield Target("torch", "cpu", "", torch.from_numpy, get)
    if not torch.cuda.is_available():
        raise RuntimeError("no GPU")
    for device in (f"cuda:{index}" for index in range(torch.cuda.device_count())):
        put, wait = (
            functools.partial(torch.as_tensor, device=device),
            functools.partial(torch.cuda.synchronize, device),
        )
        yield Target("torch", device, torch.cuda.get_device_name(device), put, get, wait)


def find_targets() -> tuple[list[Target], list[str]]:
    targets, skipped = [Target("numpy", "cpu", "", np.asarray, np.asarray)], []
    for backend, search in (("torch", _torch_targets), ("cupy", _cupy_targets)):
        try:
            for target in search():
                targets += [target]
        except (ImportError, RuntimeError) as error:
            skipped.append(f"{backend} on cuda ({str(error).strip().splitlines()[0]})")
    return targets, skipped


def measure(
    target: Target, A: np.ndarray, b: np.ndarray, method: str, kernels: str
) -> dict[str, Any]:
    def synchronised(work: Callable[[], Any]) -> tuple[float, Any]:
        target.wait()
        return timed(lambda: (work(), target.wait())[0])

    keywords: dict[str, Any] = {"kernels": kernels, "progress": False}
    if method not in ("auto", "many"):
        keywords |= {"method": method, "stop": "step"}
    transfer, data = synchronised(lambda: (target.put(A), target.put(b)))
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
    back, x = synchronised(lambda: target.get(found))
    passes = 1 if kernels == "fused" else 2
    moved = passes * A.nbytes * result.n_iter if method.startswith("pdca") else None
    row = {"transfer": transfer + back, "lambda_max": lambda_max, "solve": seconds, "x": x}
    row |= {"total": transfer + back + lambda_max + seconds, "n_iter": result.n_iter}
    return row | {"status": result.status, "gb_per_second": moved and moved / seconds / 1e9}


def _many_targets(A: np.ndarray) -> Case:
    rng = np.random.default_rng(0)
    B = np.transpose([signal(A, len(A) // 20, rng, 0.05) for _ in range(_TARGETS)])
    return ManyTargets(A, B, "l1-l2", np.array([_MANY_LAM]))


def run(
    options: argparse.Namespace, targets: list[Target], skipped: list[str]
) -> list[dict[str, Any]]:
    rows, small = [], gpudca.make_sparse_recovery(600, 1000, 20, noise=0)[:2]
    for size in options.sizes:
        single = Case(*paper_instance(size), "l1-l2", np.array([_LAM]))
        for dtype, method in itertools.product(options.dtypes, options.methods):
            case = _many_targets(single.A) if method == "many" else single
            warm_up = small[0], np.tile(small[1], (20, 1)).T if method == "many" else small[1]
            (A, b), base = (v.astype(dtype, copy=False) for v in (case.A, case.b)), None
            for target, kernels in itertools.product(targets, options.kernels):
                row = {"size": size, "dtype": dtype, "method": method, "kernels": kernels}
                row |= {"backend": target.backend, "device": target.device, "name": target.name}
                try:
                    measure(target, *(v.astype(dtype) for v in warm_up), method, kernels)
                    row |= measure(target, A, b, method, kernels)
                except (MemoryError, RuntimeError) as error:
                    skipped.append(f"{' '.join(map(str, row.values()))} ({error})")
                    continue
                objectives, gaps = case.measures(row.pop("x").astype(float)).T
                row["objective"], row["stationarity"] = float(objectives.mean()), float(gaps.max())
                base = base or row
                row["speed_up"] = base["total"] / row["total"]
                row["agrees"] = abs(row["objective"] / base["objective"] - 1) <= _AGREEMENT
                rows.append(row)
                write_json(
                    options.output, {"hardware": hardware(), "skipped": skipped, "rows": rows}
                )
    return rows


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

    targets, skipped = find_targets()
    print(
        hardware(), *(f"{t.backend} {t.device}: {t.name}" for t in targets if t.name), "", sep="\n"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)  # the table shows the status
        rows = run(options, targets, skipped)
    forms = dict.fromkeys(("size", "dtype", "method", "backend", "device", "kernels"), "")
    forms |= {"transfer": ".3f", "lambda_max": ".3f", "solve": ".3f", "n_iter": "", "status": ""}
    forms |= {"gb_per_second": ".1f", "speed_up": ".2f", "stationarity": ".1e", "agrees": ""}
    print_table(
        list(forms),
        [["" if r[k] is None else f"{r[k]:{f}}" for k, f in forms.items()] for r in rows],
    )
    for reason in skipped:
        print(f"Skipped: {reason}")
    if rows:
        plot(rows, options.output.with_suffix(".png"))
        print(f"Wrote {options.output} and {options.output.with_suffix('.png')}")
    wanted = options.require_gpu or any(target.device != "cpu" for target in targets)
    if unused := wanted and all(row["device"] == "cpu" for row in rows):
        print("No GPU was used.")
    return 0 if rows and not unused and all(row["agrees"] for row in rows) else 1


if __name__ == "__main__":
    raise SystemExit(main())
