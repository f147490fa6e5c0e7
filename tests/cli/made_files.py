"""The small problems and tables that the tests save in many ways."""

import csv
import io
import json

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
from reference import small_problem

import gpudca

A, b = small_problem(30, 5)
EXPECTED = gpudca.solve(A, b, gpudca.MCP(0.1)).x
SOLVE = ["--penalty", "mcp", "--lam", "0.1"]


NAMES = ["âge", "weight, kg", "income", "dose"]
VALUES = np.round(small_problem(30, 4)[0] * [5, 50, 9000, 1] + [0, 60, 4000, 0], 2)
TARGET = np.round(VALUES @ [2, 0, 1e-3, 0] + b / 10, 2)
FIT = ["fit", "t.csv", "--target", "y", "--alpha", "0.05", "--json"]


def table(delimiter=",", spell=str, names=(*NAMES, "y"), target=TARGET, **keywords):
    text = io.StringIO()
    rows = [
        [spell(v) if isinstance(v, float) else v for v in (*row, t)]
        for row, t in zip(VALUES.tolist(), target.tolist(), strict=True)
    ]
    csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n"} | keywords).writerows(
        [names, *rows]
    )
    return text.getvalue()


def each_line(text, change):
    return "".join(change(k, line) + "\n" for k, line in enumerate(text.splitlines()))


def refused(outcome, *words, code=2):
    errors = [line for line in outcome[2].splitlines() if line.startswith("gpudca: error: ")]
    assert (outcome[0], len(errors)) == (code, 1), outcome[2]
    assert errors[0] == outcome[2].splitlines()[-1]
    assert len(errors[0].split()) > 3, "the message says nothing"
    assert all(word in errors[0] for word in words), errors[0]


def frame():
    return pd.DataFrame(np.c_[VALUES, TARGET], columns=[*NAMES, "y"])


def study(rows=120, seed=0):
    """Numbers, a factor that matters, one that does not, and codes for a third."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"dose": rng.normal(5, 2, rows), "mass": rng.normal(70, 9, rows)})
    data["arm"] = rng.choice(["high", "low", "placebo"], rows)
    data["sex"] = rng.choice(["F", "M"], rows)
    data["site"] = rng.choice([10, 20, 30], rows)
    effects = data.arm.map({"high": 3, "low": 1, "placebo": 0}) + 2 * (data.site == 20)
    return data.assign(y=data.dose + effects + rng.normal(0, 0.3, rows))


def save(data, name):
    """By the suffix of its name."""
    writers = {"csv": data.to_csv, "xlsx": data.to_excel, "parquet": data.to_parquet}
    writers[name.rpartition(".")[2]](name, index=False)


def fitted(run, data, *options, name="t.csv"):
    """The summary and the notes. The model is m.json."""
    if data is not None:
        save(data, name)
    code, out, err = run("fit", name, *FIT[2:], "--save", "m.json", *options)
    assert code == 0, err
    return json.loads(out), err


def predicted(run, data, *options, name="new.csv", model="m.json"):
    if data is not None:
        save(data, name)
    code, _, err = run("predict", str(model), name, "-o", "out.csv", *options)
    assert code == 0, err
    return pd.read_csv("out.csv", skip_blank_lines=False)


def save_version_7_3(path, variables):
    """HDF5 behind a header of 512 bytes, with arrays transposed and structs as groups."""

    def put(parent, name, value):
        if isinstance(value, dict):
            item, kind = parent.create_group(name), "struct"
            for key in value:
                put(item, key, value[key])
        elif scipy.sparse.issparse(value):
            item, kind, value = parent.create_group(name), "double", value.tocsc()
            item["data"], item["ir"] = value.data, value.indices.astype(np.uint64)
            item["jc"] = value.indptr.astype(np.uint64)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            item, kind = parent.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as root:
        for name, value in variables.items():
            put(root, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
