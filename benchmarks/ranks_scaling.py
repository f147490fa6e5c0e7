"""One single-threaded rank against several, each mapping only its own rows of a .npy file."""

import argparse
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from common import hardware, paper_instance, print_table, resident_bytes

import gpudca

_ITERATIONS = 40


def rank_main(folder: pathlib.Path, rank: int, size: int) -> None:
    import torch.distributed as dist

    dist.init_process_group("gloo", (folder / f"store{size}").as_uri(), world_size=size, rank=rank)
    warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
    penalty, solve = gpudca.LogSum(5e-4), gpudca.distributed.solve
    fixed = {"method": "pdcae", "lipschitz": 8.5}
    small = [np.ascontiguousarray(v) for v in paper_instance(1)]
    A, b = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "Ab")
    solve(*small, penalty, kernels="fused")
    before, mine = resident_bytes(), slice(len(A) * rank // size, len(A) * (rank + 1) // size)
    # The difference of two runs leaves out the set-up; the first also pages the rows in.
    runs = [solve(A[mine], b[mine], penalty, **fixed, max_iter=5 + k) for k in (0, 0, _ITERATIONS)]
    held = (resident_bytes() - before) / A.nbytes
    default = solve(A[mine], b[mine], penalty)
    iteration = (runs[2].seconds - runs[1].seconds) / _ITERATIONS
    print(json.dumps([iteration, default.seconds, held, default.stationarity]))
    dist.destroy_process_group()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, choices=range(1, 11))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.worker:
        return rank_main(pathlib.Path(options.worker[0]), *map(int, options.worker[1:]))

    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    environment.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    rows, first = [], None
    with tempfile.TemporaryDirectory() as folder:
        for name, array in zip("Ab", paper_instance(options.size), strict=True):
            np.save(f"{folder}/{name}", np.ascontiguousarray(array))
        for size in options.ranks:
            commands = (
                [sys.executable, __file__, "--worker", folder, str(r), str(size)]
                for r in range(size)
            )
            ranks = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
            found = np.max([json.loads(rank.communicate()[0]) for rank in ranks], axis=0)
            first = found if first is None else first
            times = (f"{found[k]:.3g} ({first[k] / found[k]:.2f}×)" for k in (0, 1))
            rows.append([size, *times, f"{found[2]:.2f}", f"{found[3]:.1e}"])
    print(hardware(), end="\n\n")
    header = [
        "ranks",
        "pDCAe iteration, s",
        "default method, s",
        "memory of a rank / A",
        "stationarity",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
