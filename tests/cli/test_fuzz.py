"""Mutations of the project's own samples give a result or one clear line, and never a traceback."""

import json
import os
import pathlib
import random

import pytest
import scipy.io
from made_files import FIT, SOLVE, A, b, refused, save

from gpudca._cli.files import chunks

CASES = int(os.environ.get("GPUDCA_PROPERTY_CASES", "60"))
HERE = pathlib.Path(__file__).parent
NEW = b"cost,seen,site,days,status,dose,arm\n"
NEW += b"$5,2024-03-01,a,3 days,Dead,1,low\n7,1/13/24,b,9:00:00,Alive,2,high\n"
PIECES = [
    *(bytes([c]) for c in b',;\t "\n\r\0#%$-.:/e\xff'),
    b"NA",
    b"1e999",
    b"Total",
    b"\n\n",
    b"9" * 30,
]
VALUES = [
    None,
    True,
    -1,
    0,
    1,
    1e308,
    10**400,
    "",
    "text",
    "date",
    [],
    [[]],
    [1],
    ["a"],
    {},
    {"a": 1},
]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 6)):
        start, size = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 2, 9, 60, 999])
        repeat = content[max(0, start - size) : start]
        content[start : start + size] = rng.choice(
            [b"", rng.choice(PIECES), repeat, rng.randbytes(1)]
        )
    return bytes(content)


def assert_orderly(outcome, name):
    if outcome[0] not in (0, 3):
        refused(outcome, name)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("by_arrow", [False, True])
def test_text_tables(by_arrow, run, monkeypatch):
    monkeypatch.setattr(chunks, "_LEAST_FOR_ARROW", 0 if by_arrow else 2**30)
    lines = (HERE.parents[1] / "examples" / "trial.csv").read_bytes().splitlines(keepends=True)
    for seed in range(CASES):
        rng = random.Random(2 * seed + by_arrow)
        pathlib.Path("t.csv").write_bytes(mutated(b"".join(lines[:25]), rng))
        assert_orderly(run(*FIT, "--target", "response", "--cv", "2"), "t.csv")
        assert_orderly(run("solve", "t.csv", *SOLVE), "t.csv")
        pathlib.Path("t.csv").write_bytes(mutated(NEW, rng))
        assert_orderly(
            run("predict", f"{HERE}/model_version_2.json", "t.csv", "--times", "3"), "t.csv"
        )


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("name", ["p.mat", "p.svm", "p.xlsx", "p.parquet"])
def test_other_formats(name, run):
    import pandas as pd
    from sklearn.datasets import dump_svmlight_file

    scipy.io.savemat("p.mat", {"A": A[:4], "b": b[:4]})
    dump_svmlight_file(A[:4].round(2), b[:4].round(2), "p.svm")
    if name in ("p.xlsx", "p.parquet"):
        save(pd.DataFrame(A[:4]).add_prefix("x").assign(y=b[:4]), name)
    content = pathlib.Path(name).read_bytes()
    for seed in range(CASES):
        pathlib.Path(name).write_bytes(mutated(content, random.Random(seed)))
        assert_orderly(run("solve", name, *SOLVE), name)


def places(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_model_files(version, run):
    pathlib.Path("t.csv").write_bytes(NEW)
    for seed in range(4 * CASES):
        rng, model = (
            random.Random(seed),
            json.loads((HERE / f"model_version_{version}.json").read_text()),
        )
        holder, key = rng.choice(list(places(model)))
        holder[key] = rng.choice(VALUES)
        if rng.random() < 0.2:
            del holder[key]
        pathlib.Path("m.json").write_text(json.dumps(model))
        outcome = run("predict", "m.json", "t.csv", *["--times", "3"] * (version > 1))
        assert_orderly(
            outcome, "t.csv" if "t.csv" in outcome[2].rpartition("error")[2] else "m.json"
        )
