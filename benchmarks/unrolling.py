"""Gradients through a lasso: `autograd.solve` against unrolled steps of FISTA.

The time is of the forward and backward passes together, and each method has a process of its own.
The error is that of the gradient in A along random directions, against central differences of
solves to rounding.
"""

import argparse
import concurrent.futures
import multiprocessing
from typing import Any

import numpy as np
import torch
from parts.common import hardware, median_seconds, peak_memory, print_table

import gpudca

LAM, DIRECTIONS, STEP = 0.02, 5, 1e-7


def problem(m: int, n: int, targets: int) -> tuple[Any, Any, Any]:
    generator = torch.Generator().manual_seed(0)
    A, truth, noise = (
        torch.randn(s, generator=generator).double() for s in ((m, n), (targets, n), (m, targets))
    )
    truth *= torch.rand(truth.shape, generator=generator) < 0.15 * m / n
    return A / m**0.5, A / m**0.5 @ truth.T + 0.02 * noise, truth


def unrolled(A: Any, B: Any, steps: int) -> Any:
    L = torch.linalg.matrix_norm(A.detach(), 2).item() ** 2
    x = y = A.new_zeros(B.shape[1], A.shape[1])
    for k in range(steps):
        x, before = torch.nn.functional.softshrink(y - (y @ A.T - B.T) @ A / L, LAM / L), x
        y = x + k / (k + 3) * (x - before)
    return x


def measure(
    steps: int | None, shape: tuple[int, int, int], repeats: int = 3, tol: float | None = None
) -> list[float]:
    """Seconds, bytes and the error; with no `steps`, of the layer."""
    A, B, truth = problem(*shape)

    def gradient(A: Any, B: Any, truth: Any) -> Any:
        A = A.clone().requires_grad_()
        x = unrolled(A, B, steps) if steps else gpudca.autograd.solve(A, B, gpudca.L1(LAM), tol=tol)
        return torch.autograd.grad((x - truth).square().sum(), A)[0]

    def exact_loss(A: Any) -> float:
        return float((gpudca.solve_many(A, B, gpudca.L1(LAM), tol=1e-10).xs - truth).square().sum())

    for _ in range(12):  # this compiles
        gradient(*problem(20, 30, 2))
    with peak_memory() as memory:
        found = gradient(A, B, truth)
    seconds = median_seconds(lambda: gradient(A, B, truth), repeats)
    directions = torch.randn(
        DIRECTIONS, *A.shape, generator=torch.Generator().manual_seed(1)
    ).double()
    slopes = [
        (exact_loss(A + STEP * d) - exact_loss(A - STEP * d)) / (2 * STEP) for d in directions
    ]
    errors = (directions * found).sum((1, 2)).numpy() - slopes
    return [seconds, memory["extra"], float(np.linalg.norm(errors) / np.linalg.norm(slopes))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shape", nargs=3, type=int, default=[200, 500, 32], metavar=("M", "N", "TARGETS")
    )
    shape, rows = parser.parse_args(arguments).shape, []
    for steps, tol in [(None, 1e-3), (None, 1e-8), *((k, None) for k in (100, 300, 1000, 3000))]:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as process:
            seconds, extra, error = process.submit(measure, steps, shape, 3, tol).result()
        name = f"{steps} steps of FISTA" if steps else f"autograd.solve, tol={tol}"
        rows.append([name, f"{seconds:.3f}", f"{extra / 1e6:.0f}", f"{error:.0e}"])
    print(hardware(), end="\n\n")
    print_table(["method", "seconds", "peak extra memory, MB", "error of the gradient"], rows)


if __name__ == "__main__":
    main()
