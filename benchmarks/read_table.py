"""Time and memory of reading tables of several shapes, as `gpudca fit` does.

The mixed table has identifiers, two factors, dates and 16 columns of numbers, with 2% of gaps. It
is read into typed columns, beside pyarrow's reader. The others are plain numbers, beside NumPy's.
"""

import argparse
import contextlib
import io
import pathlib
import tempfile

import numpy as np
import pyarrow.csv
from parts.common import hardware, median_seconds, peak_memory, print_table

from gpudca._cli.columns import usable_columns
from gpudca._cli.common import add_text_arguments
from gpudca._cli.features import FeatureColumns
from gpudca._cli.files.staging import opened
from gpudca._cli.files.tables import Request, read_table

_SHAPES = ["mixed", "50000x100", "1000000x5", "40x50000", "4x500000"]


def write(path: pathlib.Path, rows: int, columns: int) -> None:
    block, repeated = io.StringIO(), min(rows, 1000)
    np.savetxt(block, np.random.default_rng(0).standard_normal((repeated, columns)), "%.6f", ",")
    with path.open("w") as file:
        file.write(",".join([*(f"x{j}" for j in range(columns - 1)), "y\n"]))
        file.writelines([block.getvalue()] * (rows // repeated))


def write_mixed(path: pathlib.Path, rows: int = 280_000) -> None:
    rng = np.random.default_rng(0)
    columns = {"patient": [f"P{k:07}" for k in range(rows)]}
    columns["site"] = rng.choice([f"hospital {k}" for k in range(40)], rows)
    columns["arm"] = rng.choice(["placebo", "low dose", "high dose"], rows)
    columns["day"] = (np.datetime64("2020-01-01") + rng.integers(1500, size=rows)).astype(str)
    columns |= {name: rng.standard_normal(rows).round(6) for name in "abcdefghijklmnoy"}
    gaps = {name: rng.random(rows) < 0.02 for name in columns}
    table = pyarrow.table({name: pyarrow.array(v, mask=gaps[name]) for name, v in columns.items()})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def read(path: pathlib.Path) -> None:
    add_text_arguments(parser := argparse.ArgumentParser())
    with opened(path) as file, contextlib.redirect_stderr(io.StringIO()):
        table = read_table(file, parser.parse_args([]), Request({"y": "--target"}, target="y"))
        FeatureColumns.of(table, usable_columns(table, set(), set()), "")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", default=_SHAPES, metavar="ROWSxCOLUMNS")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "table.csv")
        for shape in parser.parse_args(arguments).shapes:
            if shape == "mixed":
                write_mixed(path)
                plain = median_seconds(lambda: pyarrow.csv.read_csv(path))
            else:
                write(path, *map(int, shape.split("x")))
                plain = median_seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1), 1)
            with peak_memory() as memory:
                seconds = median_seconds(lambda: read(path))
            megabytes = path.stat().st_size / 1e6
            figures = f"{megabytes:.0f}", f"{seconds:.2f}", f"{plain:.2f}"
            rows.append([shape, *figures, f"{memory['extra'] / 1e6:.0f}"])
    print(hardware(), end="\n\n")
    print_table(["shape", "MB", "seconds", "pyarrow or NumPy", "peak extra memory, MB"], rows)


if __name__ == "__main__":
    main()
