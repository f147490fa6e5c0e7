"""Compiles every CUDA kernel with NVRTC, and reports registers, shared memory and occupancy.

No GPU is needed. Occupancy is worked out from the limits of a multiprocessor, at the largest block
with which a kernel is launched.
"""

import argparse
import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from parts.common import print_table

from gpudca._kernels.cuda import nvidia, products, source
from gpudca._kernels.cuda.model import penalty_formulas
from gpudca._kernels.formulas import on_feature, on_row, row_formulas, trace_row
from gpudca._losses import LOSSES
from gpudca._penalties import named_penalty
from gpudca._penalties.regularisers.sparse import SparseRegulariser
from gpudca._problem.data_term import DataTerm

#: Architecture → the threads and the kB of shared memory that a multiprocessor holds.
LIMITS = {75: (1024, 64), 80: (2048, 164), 86: (1536, 100), 89: (1536, 100), 90: (2048, 228)}
LIMITS |= {100: (2048, 228), 120: (1536, 100)}
_REGISTERS, _REGISTER_UNIT = 65536, 8  # of a multiprocessor; a thread gets a multiple of the unit
_WIDTHS = {"short": 8, "float": 4, "double": 2}
#: The types of the entries and of the vectors that are used together.
_PAIRS = [("short", "float"), ("float", "float"), ("float", "double"), ("double", "double")]


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    spilled_bytes: int


def _products() -> Iterator[str]:
    yield from ("add_parts<float>", "add_parts<double>")
    truths = ("true", "false")
    for (entry, vector), by_column, squares in itertools.product(_PAIRS, truths, truths):
        is_quantised = entry == "short"
        if (is_quantised and by_column == "false") or (squares == "true" and vector != "double"):
            continue
        for width in (_WIDTHS[entry],) if is_quantised else (_WIDTHS[entry], 1):
            for kernel in ("column_sums", "column_combination"):
                yield f"{kernel}<{entry}, {vector}, {width}, {by_column}, {squares}>"
    for entry, by_column in itertools.product(("float", "double"), truths):
        for out in {"short", "double", entry}:
            yield f"copy_columns<{entry}, {out}, {by_column}>"


def _sweeps() -> Iterator[str]:
    yield from ("advance<float>", "advance<double>")
    for entry, vector in _PAIRS:
        yield f"long_sweep<{entry}, {vector}, {products.LONG_COLUMNS}>"
        narrow = (entry, vector) in [("short", "float"), ("float", "double")]
        for packs in (1, 2, 4) if narrow else (1, 2, 4, 8):
            yield f"sweep<{entry}, {vector}, {packs}, {min(8 // packs, 4)}>"


def programs() -> Iterator[tuple[str, list[str]]]:
    """Each source, and its kernels. Those made from formulas come for each loss, with a penalty."""
    yield source.assemble("products.cu"), list(_products())
    yield source.assemble("iteration.cu", "sweep.cu"), list(_sweeps())
    one = np.ones(1)
    for loss, name in zip(LOSSES.values(), ("log", "transformed-l1", "scad", "mcp"), strict=False):
        penalty = SparseRegulariser(named_penalty(name, 0.3, None), 0.1)
        data = DataTerm(loss(), one, one, 1.0)
        formulas = penalty_formulas(penalty) | row_formulas(data)
        steps = [f"{kernel}<{v}>" for kernel in ("measure", "plan") for v in ("float", "double")]
        yield source.assemble("iteration.cu", "pdcae.cu", formulas=formulas), steps
        steps = [f"{step}_rows<{v}>" for step in ("advance", "judge") for v in ("float", "double")]
        yield source.assemble("iteration.cu", "pdcae.cu", "lockstep.cu", formulas=formulas), steps
        steps = ["weigh", "load", "scan<float>", "scan<double>", "unload<float>"]
        yield source.assemble("iteration.cu", "rounds.cu", formulas=formulas), steps
        for program in (penalty.trace(on_feature, 4), trace_row(data, on_row, 3, 1)):
            text = source.assemble("entrywise.cu", formulas={"formula": program})
            yield text, ["entrywise<double>"]


def compile_all(architecture: int) -> Iterator[tuple[str, Resources]]:
    for text, names in programs():
        symbols, _, log = nvidia.compile_kernels(text, names, architecture, "--ptxas-options=-v")
        if "warning" in log:
            raise RuntimeError(log)
        for name, symbol in zip(names, symbols, strict=True):
            own = log.partition(f"Function properties for {symbol.decode()}")[2].partition(
                "Compil"
            )[0]
            registers, shared, spilled = (
                sum(map(int, re.findall(rf"(\d+) {words}", own)))
                for words in ("registers", "bytes smem", "bytes spill stores")
            )
            yield name, Resources(registers, shared, spilled)


def occupancy(name: str, used: Resources, architecture: int) -> float:
    threads = source.SWEEP_THREADS if "sweep" in name else source.THREADS
    most_threads, shared_kb = LIMITS[architecture]
    registers = -(-used.registers // _REGISTER_UNIT) * _REGISTER_UNIT
    blocks = min(
        most_threads // threads,
        _REGISTERS // (registers * threads),
        1024 * shared_kb // (used.shared_bytes + 1024),  # the driver keeps 1 kB of each block
    )
    return blocks * threads / most_threads


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architecture", type=int, default=80, choices=LIMITS)
    parser.add_argument("--all", action="store_true", help="a row for each instance of a template")
    options = parser.parse_args(arguments)

    groups = collections.defaultdict(list)
    for name, used in compile_all(options.architecture):
        share = round(100 * occupancy(name, used, options.architecture))
        groups[name if options.all else name.partition("<")[0]].append((*used, share))

    def span(values: tuple[int, ...]) -> str:
        return str(values[0]) if len(set(values)) == 1 else f"{min(values)} to {max(values)}"

    print_table(
        ["kernel", "registers", "shared bytes", "spilled bytes", "occupancy, %"],
        [[name, *map(span, zip(*rows, strict=True))] for name, rows in groups.items()],
    )


if __name__ == "__main__":
    main()
