"""Print the paper's four tables beside ours, under the paper's stopping rule.

Each finished solve is saved, so an interrupted run goes on where it stopped.
"""

import argparse
import functools
import itertools
import json
import pathlib
import warnings

import numpy as np
from parts.common import hardware, paper_instance, print_table, write_json
from parts.paper_figures import METHODS, TABLES, published
from tqdm import tqdm

import gpudca

PENALTIES = {"l1-l2": gpudca.L1MinusL2, "log": gpudca.LogSum}
cached_instance = functools.lru_cache(maxsize=1)(paper_instance)


def run(table: int, size: int, seed: int, method: str, device: str = "cpu") -> list[float]:
    """Iterations, objective and seconds of one solve."""
    name, lam = TABLES[table]
    A, b = cached_instance(size, seed)
    with warnings.catch_warnings():  # the paper cuts pDCA off before it converges
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
        result = gpudca.solve(
            A, b, PENALTIES[name](lam), method=method, stop="step", device=device, progress=False
        )
    return [result.n_iter, result.objective, result.seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1], choices=range(1, 11))
    parser.add_argument("--instances", type=int, default=30)
    parser.add_argument("--tables", type=int, nargs="+", default=list(TABLES), choices=TABLES)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=pathlib.Path, default="results/paper_tables.json")
    parser.add_argument("--fresh", action="store_true", help="ignore the saved solves")
    options = parser.parse_args(arguments)
    if options.instances < 1:
        parser.error("--instances must be at least 1")

    def key(size: int, seed: int, table: int, method: str) -> str:
        return f"{options.device} size={size} seed={seed} table={table} {method}"

    resume = options.output.exists() and not options.fresh
    saved = json.loads(options.output.read_text()) if resume else {}
    seeds = range(options.instances)
    jobs = itertools.product(options.sizes, seeds, options.tables, options.methods)
    for size, seed, table, method in tqdm([j for j in jobs if key(*j) not in saved], disable=None):
        saved[key(size, seed, table, method)] = run(table, size, seed, method, options.device)
        write_json(options.output, saved)

    print(f"Means over {options.instances} instances; {hardware()}. Our seconds include λ_max.\n")
    for table in options.tables:
        rows = []
        for size, method in itertools.product(options.sizes, options.methods):
            ours = np.mean([saved[key(size, seed, table, method)] for seed in seeds], axis=0)
            row = [f"{720 * size} × {2560 * size}", method]
            paper = published(table, size, method)
            for mine, theirs, form in zip(ours, paper, (".0f", ".4e"), strict=False):
                row += [f"{theirs:{form}}", f"{mine:{form}} ({mine / theirs - 1:+.1%})"]
            rows.append([*row, paper[2], f"{ours[2]:.1f}"])
        print(f"Table {table}: {TABLES[table][0]}, λ = {TABLES[table][1]:g}\n")
        figures = ("iterations", "objective", "seconds")
        print_table(
            ["size", "method", *(h for f in figures for h in (f"{f}: paper", "ours"))], rows
        )


if __name__ == "__main__":
    main()
