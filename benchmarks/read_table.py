"""Time and memory of reading numeric tables of several shapes, as `gpudca fit` does."""

import argparse
import io
import pathlib
import tempfile

import numpy as np
from common import hardware, peak_memory, print_table, timed

from gpudca._cli.common import add_text_arguments
from gpudca._cli.files.staging import opened
from gpudca._cli.files.tables import read_table

_SHAPES = ["50000x100", "500000x100", "1000000x5", "40x50000", "4x500000"]


def write(path: pathlib.Path, rows: int, columns: int) -> None:
    block, repeated = io.StringIO(), min(rows, 1000)
    np.savetxt(block, np.random.default_rng(0).standard_normal((repeated, columns)), "%.6f", ",")
    with path.open("w") as file:
        file.write(",".join([*(f"x{j}" for j in range(columns - 1)), "y\n"]))
        file.writelines([block.getvalue()] * (rows // repeated))


def read(path: pathlib.Path) -> None:
    add_text_arguments(parser := argparse.ArgumentParser())
    with opened(path) as file:
        table = read_table(file, parser.parse_args([]), {"y": "--target"}, target="y")
        table.numbers(table.others)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", default=_SHAPES, metavar="ROWSxCOLUMNS")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "table.csv")
        for shape in parser.parse_args(arguments).shapes:
            write(path, *map(int, shape.split("x")))
            with peak_memory() as memory:
                seconds = timed(lambda: read(path))[0]
            plain = timed(lambda: np.loadtxt(path, delimiter=",", skiprows=1))[0]
            megabytes = path.stat().st_size / 1e6
            figures = f"{megabytes:.0f}", f"{seconds:.1f}", f"{plain:.1f}"
            rows.append([shape, *figures, f"{memory['extra'] / 1e6:.0f}"])
    print(hardware(), end="\n\n")
    print_table(["shape", "MB", "seconds", "np.loadtxt", "peak extra memory, MB"], rows)


if __name__ == "__main__":
    main()
