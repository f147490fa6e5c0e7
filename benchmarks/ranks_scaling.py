"""One single-threaded rank against several, each mapping only its own part of a .npy file."""

import argparse
import functools
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numpy as np
from parts.common import hardware, paper_instance, print_table, resident_bytes

import gpudca

_ITERATIONS = 40
_ORDERS = {"rows": "C", "columns": "F"}


def rank_main(folder: pathlib.Path, rank: int, size: int, split: str) -> None:
    import torch.distributed as dist

    dist.init_process_group("gloo", (folder / f"store{size}").as_uri(), world_size=size, rank=rank)
    warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
    penalty, solve = gpudca.LogSum(5e-4), functools.partial(gpudca.distributed.solve, split=split)
    fixed = {"method": "pdcae", "lipschitz": 8.5}
    small = [np.asarray(v, order=_ORDERS[split]) for v in paper_instance(1)]
    A, b = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "Ab")
    solve(*small, penalty, kernels="fused")
    count, before = A.shape[split == "columns"], resident_bytes()
    mine = slice(count * rank // size, count * (rank + 1) // size)
    own = (A[:, mine], b) if split == "columns" else (A[mine], b[mine])
    # The difference of two runs leaves out the set-up; the first also pages the rows in.
    runs = [solve(*own, penalty, **fixed, max_iter=5 + k) for k in (0, 0, _ITERATIONS)]
    held = (resident_bytes() - before) / A.nbytes
    default = sorted((solve(*own, penalty) for _ in range(3)), key=lambda fit: fit.seconds)[1]
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as summed:
        solve(*own, penalty)
    messages = [summed.call_count, sum(call.args[0].nbytes for call in summed.call_args_list)]
    iteration = (runs[2].seconds - runs[1].seconds) / _ITERATIONS
    print(json.dumps([iteration, default.seconds, held, default.stationarity, *messages]))
    dist.destroy_process_group()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, choices=range(1, 11))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--split", default="columns", choices=_ORDERS)
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.worker:
        return rank_main(
            pathlib.Path(options.worker[0]), *map(int, options.worker[1:]), options.split
        )

    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    if sys.platform != "win32":
        environment.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    rows, first = [], None
    with tempfile.TemporaryDirectory() as folder:
        for name, array in zip("Ab", paper_instance(options.size), strict=True):
            np.save(f"{folder}/{name}", np.asarray(array, order=_ORDERS[options.split]))
        for size in options.ranks:
            commands = (
                [
                    sys.executable,
                    __file__,
                    "--split",
                    options.split,
                    "--worker",
                    folder,
                    str(r),
                    str(size),
                ]
                for r in range(size)
            )
            ranks = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
            found = np.max([json.loads(rank.communicate()[0]) for rank in ranks], axis=0)
            first = found if first is None else first
            times = (f"{found[k]:.3g} ({first[k] / found[k]:.2f}×)" for k in (0, 1))
            rows.append(
                [
                    size,
                    *times,
                    f"{found[2]:.2f}",
                    f"{found[3]:.1e}",
                    int(found[4]),
                    f"{found[5] / 1e6:.0f}",
                ]
            )
    print(hardware(), end="\n\n")
    header = [
        "ranks",
        "pDCAe iteration, s",
        "default method, s",
        "memory of a rank / A",
        "stationarity",
        "its sums",
        "their MB",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
