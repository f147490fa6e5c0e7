"""This checkout against an earlier commit, on the cases of peers.py: time, memory and answers.

The two run in processes of their own, and take turns. The exit code is 1 if this checkout is more
than 10% slower or larger on any case.
"""

import argparse
import contextlib
import io
import pathlib
import subprocess
import tarfile
import tempfile

from parts.common import hardware, print_table
from parts.trials import CASES, Row, SolverProcess, timed_in_turns

_MOST = 1.1
#: The resident memory of two equal runs differs by about this many bytes, which is added to both.
_MEMORY_NOISE = 2**24
_TOL, _LIMIT = 1e-3, 900.0


def compare(source: pathlib.Path, names: list[str], rounds: int) -> list[Row]:
    """With the gpudca in the folder `source`. All but the seconds are ours relative to its."""
    rows = []
    for name in names:
        with contextlib.ExitStack() as stack:
            processes = [
                stack.enter_context(contextlib.closing(SolverProcess(name, "gpudca", _LIMIT, own)))
                for own in (None, source)
            ]
            new, old = timed_in_turns(processes, _TOL, rounds)
        row = {"case": name, "seconds": old["seconds"], "time": new["seconds"] / old["seconds"]}
        row["memory"] = (new["extra_bytes"] + _MEMORY_NOISE) / (old["extra_bytes"] + _MEMORY_NOISE)
        rows.append(row | {"objective": new["objective"] / old["objective"] - 1})
    return rows


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="as git names it")
    usual = [name for name in CASES if not name.startswith(("log-", "l1-l2-"))]
    parser.add_argument(
        "--cases", nargs="+", default=["log-1", "l1-l2-4", *usual], choices=CASES, metavar="CASE"
    )
    parser.add_argument("--rounds", type=int, default=5, help="of each in turn")
    options = parser.parse_args(arguments)

    print(hardware(), end="\n\n")
    command = ["git", "archive", options.commit, "gpudca"]
    archive = subprocess.check_output(command, cwd=pathlib.Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        rows = compare(pathlib.Path(folder), options.cases, options.rounds)
    forms = {
        "case": "{}",
        "seconds": "{:.3g}",
        "time": "{:.2f}",
        "memory": "{:.2f}",
        "objective": "{:+.1e}",
    }
    header = [
        "case",
        f"seconds of {options.commit}",
        "time",
        "extra memory",
        "objective, relative change",
    ]
    print_table(header, [[form.format(row[key]) for key, form in forms.items()] for row in rows])
    return int(any(max(row["time"], row["memory"]) > _MOST for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
