"""What a call with device="cuda" would take end to end, beside the CPU's time; no GPU is needed.

The call runs on the emulated device, which counts what it is asked to do and records every answer.
The counts are priced at a card's published rates: that part is a model, not a measurement. The
call then runs again on a device that only repeats those answers, which times the host by itself.
The times are added, and only an upload overlaps with the filling of its buffers.

The ratios are against a host of eight cores, which is modelled too, by Amdahl's law.
"""

import argparse
import contextlib
import json
import os
import statistics
import time
from typing import Any
from unittest import mock

os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # idle threads would count as parallel work

import numpy as np
from parts.common import print_table, timed
from parts.device_cases import CALLS, Call

import gpudca
from gpudca._arrays import upload
from gpudca._arrays.settings import usable_cores
from gpudca._running.setup.placement import CARDS, LIBRARY_SECONDS, Card

Row = dict[str, Any]
#: The host and the CPU take turns, for this many rounds or this many seconds.
_MOST_ROUNDS, _SECONDS = 7, 8.0
#: Of a host that is rented with one GPU.
_CORES = 8


def on_more_cores(seconds: float, cpu_seconds: float, cores: int) -> float:
    """The time on `_CORES`. The CPU time beyond the elapsed time shows how much ran in parallel."""
    if not 1 < cores < _CORES:
        return seconds
    parallel = np.clip((cpu_seconds - seconds) * cores / (cores - 1), 0, cores * seconds)
    return float(seconds - parallel / cores + parallel / _CORES)


def _on_eight_cores(call: Call, A: Any) -> float:
    start = time.process_time()
    seconds = timed(lambda: call.run(A))[0]
    return on_more_cores(seconds, time.process_time() - start, usable_cores())


def modelled_seconds(row: Row, card: Card = CARDS["a100"]) -> float:
    """On the device. A matrix product is priced for its arithmetic as well as for its bytes."""
    waiting = card.launch * row["operations"] + card.read * row["reads"]
    arithmetic = row["float32_flops"] / card.single + row["float64_flops"] / card.double
    return float(waiting + row["bytes"] / card.memory + arithmetic)


def transfer_seconds(row: Row, card: Card) -> float:
    pinned = max(row["pinned_upload_bytes"] / card.pinned, row["filling_seconds"])
    others = row["all_upload_bytes"] - row["pinned_upload_bytes"] + row["read_bytes"]
    return float(pinned + others / card.pageable)


def end_to_end_seconds(row: Row, card: Card) -> float:
    return float(row["host_seconds"] + modelled_seconds(row, card) + transfer_seconds(row, card))


def _counts(ledger: Any) -> Row:
    row = {"operations": ledger.operations, "reads": ledger.reads, "bytes": ledger.bytes}
    row |= {"float32_flops": ledger.flops[4], "float64_flops": ledger.flops[8]}
    row |= {"pinned_upload_bytes": ledger.uploads[True], "read_bytes": sum(ledger.read_sizes)}
    return row | {"all_upload_bytes": sum(ledger.uploads.values())}


def _replayed(ledger: Any, tape: list[Any], work: Any) -> tuple[float, float]:
    """The host's seconds, and apart from them those in which it fills the pinned buffers."""
    filling, fill = [], upload.fill
    ledger.tape = iter([v.copy("K") if isinstance(v, np.ndarray) else v for v in tape])
    with mock.patch.object(upload, "fill", lambda *v: filling.append(timed(lambda: fill(*v))[0])):
        seconds, _ = timed(work)
    assert next(ledger.tape, tape) is tape, "the replay left the course of the recorded call"
    ledger.tape = None
    return seconds - sum(filling), sum(filling)


def _check_the_device(call: Call, where: dict[str, str]) -> None:
    """The first call of a process checks the device, which would put the replay out of step."""
    A = np.eye(3, dtype=call.A.dtype)
    gpudca.solve(
        A if isinstance(call.A, np.ndarray) else type(call.A)(A), A[0], gpudca.L1(9), **where
    )


def count(name: str, backend: str = "cupy", order: str = "C") -> Row:
    import emulated

    call, where = CALLS[name](), {"device": "cuda", "backend": backend}
    A = np.asarray(call.A, order=order) if isinstance(call.A, np.ndarray) else call.A
    size = A.nbytes if isinstance(A, np.ndarray) else A.data.nbytes + A.indices.nbytes
    on_cpu = call.check(call.run(A))[0]  # this also compiles
    on_eight = min(_on_eight_cores(call, A) for _ in range(3))  # a busy machine hides parallel work
    with emulated.device(backend) as ledger, contextlib.ExitStack() as stack:
        stack.callback(setattr, ledger, "tape", None)
        _check_the_device(call, where)
        ledger.reset()
        tape = ledger.tape = []
        objective, stationarity = call.check(call.run(A, **where))
        row = {"case": name, "upload_bytes": size, **_counts(ledger)}
        row["extra_memory"], times = ledger.peak / size - 1, []
        while len(times) < _MOST_ROUNDS and np.sum(times) < _SECONDS:
            host = _replayed(ledger, tape, lambda: call.run(A, **where))
            times.append((*host, timed(lambda: call.run(A))[0]))
    host, filling, cpu = map(statistics.median, zip(*times, strict=True))
    filling *= min(1, usable_cores() / upload.THREADS)
    row |= {"host_seconds": host + LIBRARY_SECONDS * row["operations"], "filling_seconds": filling}
    row |= {"stationarity": stationarity, "objective_over_cpu": objective / on_cpu - 1}
    row |= {"modelled_seconds": modelled_seconds(row), "cpu_seconds": cpu}
    row["transfer_seconds"] = transfer_seconds(row, CARDS["a100"])
    row["end_to_end_seconds"] = end_to_end_seconds(row, CARDS["a100"])
    ratios = {name: on_eight / end_to_end_seconds(row, card) for name, card in CARDS.items()}
    return row | {"eight_cores_seconds": on_eight, "ratios": ratios}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["log-1", "host-path"], choices=CALLS)
    parser.add_argument("--backend", default="cupy", choices=("cupy", "torch"))
    parser.add_argument("--order", default="C", choices="FC", help="of A in memory")
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    options = parser.parse_args(arguments)

    rows = [count(name, options.backend, options.order) for name in options.cases]
    if options.json:
        print(json.dumps(rows, indent=1))
        return
    times = {"host": "host", "device": "modelled", "transfers": "transfer"}
    times |= {"end to end": "end_to_end", "CPU": "cpu", "eight cores": "eight_cores"}
    header = ["case", "operations", "reads", "uploads / A", "bytes / A"]
    header += [f"{title}, ms" for title in times]
    table = [
        [
            *(row["case"], row["operations"], row["reads"]),
            f"{row['all_upload_bytes'] / row['upload_bytes']:.2f}",
            f"{row['bytes'] / row['upload_bytes']:.0f}",
            *(f"{1e3 * row[f'{key}_seconds']:.0f}" for key in times.values()),
            *(f"{ratio:.1f}×" for ratio in row["ratios"].values()),
            f"{row['stationarity']:.1e}",
            f"{row['objective_over_cpu']:+.1e}",
        ]
        for row in rows
    ]
    print_table([*header, *CARDS, "stationarity", "objective / CPU's − 1"], table)


if __name__ == "__main__":
    main()
