"""Time and memory of reading tables of growing size, as `gpudca fit` does."""

import argparse
import io
import pathlib
import tempfile

import numpy as np
import pandas  # noqa: F401  (so that its import is not timed)
from common import hardware, peak_memory, print_table, timed

from gpudca._cli.tables import read_table


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, nargs="+", default=[50, 150, 500])
    options = parser.parse_args(arguments)

    block, rows = io.StringIO(), []
    np.savetxt(block, np.random.default_rng(0).standard_normal((1000, 101)), "%.6f", ",")
    detect = argparse.Namespace(encoding=None, delimiter=None, decimal=None, skip_rows=None)
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "table.csv")
        for megabytes in options.megabytes:
            with path.open("w") as file:
                file.write(",".join([*(f"x{j}" for j in range(100)), "y\n"]))
                file.writelines([block.getvalue()] * round(1e6 * megabytes / len(block.getvalue())))
            with peak_memory() as memory:
                seconds, _ = timed(lambda: read_table(path, detect, "y").values.shape)
            size = path.stat().st_size / 1e6
            rows.append(
                [
                    f"{size:.0f}",
                    f"{seconds:.1f}",
                    f"{size / seconds:.0f}",
                    f"{memory['extra'] / 1e6:.0f}",
                ]
            )
    print(hardware(), end="\n\n")
    print_table(["file, MB", "seconds", "MB/s", "peak extra memory, MB"], rows)


if __name__ == "__main__":
    main()
