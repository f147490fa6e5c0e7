"""`gpudca solve`: every format, and what it refuses."""

import gzip
import io
import json
import lzma
import os
import pathlib
import pickle
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from made_files import (
    EXPECTED,
    SOLVE,
    A,
    b,
    refused,
    save_version_7_3,
)
from sklearn.datasets import dump_svmlight_file

import gpudca
from gpudca._arrays import memory
from gpudca._cli.files.matlab import AS_SPARSE_ARRAYS


def save_sparse_with_b():
    sparse = scipy.sparse.csr_array(A)
    parts = {name: getattr(sparse, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez("p.npz", format="csr", b=b, **parts)


def packed(opener, name, array):
    with opener(name, "wb") as file:
        np.save(file, array)


FILES = {
    "A.npy b.npy": lambda: (np.save("A", A), np.save("b", b)),
    "A.npy b.txt": lambda: (np.save("A", A.astype(">f8")), np.savetxt("b.txt", b)),
    "A.npz b.csv": lambda: (
        scipy.sparse.save_npz("A", scipy.sparse.coo_array(A)),
        np.savetxt("b.csv", [b], delimiter=","),
    ),
    "A.mtx b.mtx": lambda: (
        scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A)),
        scipy.io.mmwrite("b.mtx", b[:, None]),
    ),
    "A.txt b.txt": lambda: (
        np.savetxt("A.txt", A, header="made by NumPy"),
        np.savetxt("b.txt", b, header="b"),
    ),
    "A.npy t.csv --b-name Y": lambda: (
        np.save("A", A),
        np.savetxt("t.csv", np.c_[b, 2 * b], delimiter=",", header="y,z"),
    ),
    "p.npz": lambda: np.savez_compressed("p", X=A, y=b, note=np.array([None])),
    "./p.npz": save_sparse_with_b,
    "p.mat": lambda: scipy.io.savemat("p.mat", {"Phi": A, "data": b, "lam": 1, "title": "text"}),
    "./p.mat": lambda: scipy.io.savemat("p.mat", {"A": scipy.sparse.csc_array(A), "b": b, "x": b}),
    "p.mat --a-name M --b-name v": lambda: scipy.io.savemat(
        "p.mat", {"A": -A, "M": A, "v": b, "b": -b}
    ),
    "p.csv": lambda: np.savetxt("p.csv", np.c_[A, b], delimiter=","),
    "p.csv.gz": lambda: np.savetxt("p.csv.gz", np.c_[b, A], delimiter=";", header="y;a;c;d;e;f"),
    "A.npy.gz b.npy.xz": lambda: (
        packed(gzip.open, "A.npy.gz", A),
        packed(lzma.open, "b.npy.xz", b),
    ),
    "struct.mat": lambda: scipy.io.savemat(
        "struct.mat", {"Problem": {"A": A, "b": b, "name": "x"}}
    ),
    "new.mat": lambda: save_version_7_3("new.mat", {"A": A, "b": b, "x": b[:5]}),
    "./new.mat": lambda: save_version_7_3(
        "new.mat", {"P": {"A": scipy.sparse.csr_array(A), "b": b}}
    ),
    "p.svm": lambda: dump_svmlight_file(A, b, "p.svm", zero_based=False),
    "p.txt": lambda: dump_svmlight_file(A, b, "p.txt", comment="from 0"),
    "p.xlsx": lambda: pd.DataFrame(A).assign(y=b).to_excel("p.xlsx"),
    "p.parquet": lambda: pd.DataFrame(A, columns=list("acdef")).assign(y=b).to_parquet("p.parquet"),
    "index.csv b.csv": lambda: (pd.DataFrame(A).to_csv("index.csv"), pd.Series(b).to_csv("b.csv")),
    "uneven.csv b.npy": lambda: (
        pd.DataFrame(A, columns=[900.5, 903, 911, 912, 930]).to_csv("uneven.csv"),
        np.save("b", b),
    ),
    "wavelengths.csv": lambda: (
        pd.DataFrame(A, columns=range(900, 910, 2))
        .assign(y=b)
        .to_csv("wavelengths.csv", index=False)
    ),
}


@pytest.mark.parametrize("files", FILES)
def test_solve_reads_every_format(files, run):
    FILES[files]()
    code, out, _ = run("solve", *files.split(), *SOLVE, "--output", "x.npy", "--json")
    np.testing.assert_allclose(np.load("x.npy"), EXPECTED, atol=1e-9)
    assert (code, json.loads(out)["nonzeros"]) == (0, np.count_nonzero(EXPECTED))


def test_solve_writes_every_format(run):
    np.savez("p", A=A, b=b + 7)
    expected = gpudca.solve(A, b + 7, gpudca.MCP(0.1), fit_intercept=True)
    for name in ("x.csv", "x.npz", "x.mat"):
        assert "converged" in run("solve", "p.npz", *SOLVE, "--fit-intercept", "-o", name)[1]
    np.testing.assert_array_equal(np.loadtxt("x.csv"), expected.x)
    for stored in (np.load("x.npz"), scipy.io.loadmat("x.mat", **AS_SPARSE_ARRAYS)):
        np.testing.assert_array_equal(
            np.r_[stored["x"].ravel(), stored["intercept"].ravel()],
            [*expected.x, expected.intercept],
        )


def test_solve_finds_the_strength_for_a_noise_level(run):
    np.savez("p.npz", A=A, b=b)
    code, out, _ = run("solve", "p.npz", "--noise", "1", "--penalty", "l1", "-o", "x.npy", "--json")
    assert (code, np.linalg.norm(A @ np.load("x.npy") - b)) == (0, pytest.approx(1, rel=1e-3))
    assert json.loads(out)["lam"] == pytest.approx(np.abs(A.T @ (A @ np.load("x.npy") - b)).max())
    refused(run("solve", "p.npz", "--noise", "0"), "the least is about")


def test_not_converging_has_its_own_code_and_still_writes(run):
    np.savez("p", A=A, b=b)
    code, out, err = run(
        "solve", "p.npz", *SOLVE, "--method", "pdca", "--max-iter", "1", "-o", "x.npy"
    )
    assert (code, np.load("x.npy").shape) == (3, (5,))
    assert "max_iter" in out
    assert err.startswith("gpudca: warning: The solve did not converge")


def test_solve_refuses_bad_input_in_one_line(run):
    np.savez("p", A=A, b=b)
    np.savez("two", M=A, N=A, b=b)
    np.savez("nan", A=A * np.nan, b=b)
    np.savez("index", format="csr", shape=(1, 2), data=[1.0], indices=[7], indptr=[0, 1], b=[1.0])
    np.save("A", A)
    pathlib.Path("cut.npz").write_bytes(pathlib.Path("p.npz").read_bytes()[:200])
    pathlib.Path("new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    pathlib.Path("octave.mat").write_text("# Created by Octave 8.4.0\n# name: A\n")
    scipy.io.savemat("cut.mat", {"A": A, "b": b})
    os.truncate("cut.mat", 1400)
    packed(gzip.open, "cut.npy.gz", A)
    os.truncate("cut.npy.gz", 300)
    np.savez("either", M=A, u=b, v=b)
    if os.name == "posix":
        os.symlink("loop.npy", "loop.npy")
    pathlib.Path("error.csv").write_text("#DIV/0!,2.5,3\n4,5,6\n7,8,9\n")
    pd.DataFrame(A, columns=[400, 410, 425, 450, 480]).to_csv("uneven.csv", index=False)
    pathlib.Path("counted.csv").write_text("0,1,2\n4.5,5,6\n7,8,9\n")
    for arguments, words in [
        ("absent.npy", ["absent.npy", "No such file"]),
        ("two.npz", ["which variable is A", "M (30, 5)", "--a-name"]),
        ("p.npz --b-name q", ["no variable 'q'"]),
        ("nan.npz", ["A[0, 0] is nan"]),
        ("index.npz", ["index.npz cannot be read"]),
        ("A.npy", ["single array"]),
        ("cut.npz", ["cut.npz cannot be read"]),
        ("new.mat", ["new.mat cannot be read"]),
        ("octave.mat", ["text format", "save -v7"]),
        ("cut.mat", ["cut short"]),
        ("cut.npy.gz", ["cut short"]),
        ("either.npz", ["which variable is b", "--b-name"]),
        *[("p.npz -o loop.npy", ["loop.npy cannot be written"])] * (os.name == "posix"),
        ("error.csv", ["row 1, column 1", "#DIV/0!"]),
        ("counted.csv", ["--skip-rows"]),
        ("uneven.csv", ["may be a header or data"]),
        ("p.npz --tol -1", ["tol must"]),
        ("p.npz --method fast", ["--method", "--help"]),
        ("absent.npy -o nowhere/x.npy", ["nowhere/x.npy cannot be written"]),
        ("absent.npy -o x.xlsx", ["must end in"]),
        ("p.npz -o ./p.npz", ["also an input"]),
    ]:
        refused(run("solve", *SOLVE, *arguments.split()), *words)
    refused(
        outcome := run("solve", "p.npz", *SOLVE, "--device", "cuda:99", "--json"), "GPU", code=4
    )
    assert json.loads(outcome[1])["exit_code"] == 4


def test_nothing_is_unpickled(run):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    np.save("A", np.array([[Trap()]]))
    np.save("b", b)
    np.savez("p", A=np.array([[Trap()]]), b=b)
    pathlib.Path("disguised.npy").write_bytes(pickle.dumps(Trap()))
    for files in ("A.npy b.npy", "p.npz", "disguised.npy b.npy"):
        refused(run("solve", *files.split(), *SOLVE), "never loaded")
    assert not os.path.exists("sprung")


def test_a_declared_size_beyond_memory_is_refused_at_once(run):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**7)}
    )
    pathlib.Path("A.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("A.npz", "w") as archive:
        archive.write("A.npy")
    np.savez("wide", format="coo", shape=(30, 10**13), data=[1.0], row=[0], col=[0])
    banner = "%%MatrixMarket matrix {} real general\n{}\n"
    pathlib.Path("dense.mtx").write_text(banner.format("array", "1000000 10000000"))
    pathlib.Path("sparse.mtx").write_text(banner.format("coordinate", "30 30 10000000000000"))
    scipy.io.savemat("A.mat", {"A": A})
    content = pathlib.Path("A.mat").read_bytes()
    pathlib.Path("A.mat").write_bytes(
        content.replace(np.int32([30, 5]).tobytes(), np.int32([10**6, 10**7]).tobytes())
    )
    np.save("b", b)
    for name in ("A.npy", "A.npz", "wide.npz", "dense.mtx", "sparse.mtx", "A.mat"):
        refused(run("solve", name, "b.npy", *SOLVE), name, " TB")


def test_a_failed_write_keeps_the_old_file(run, monkeypatch):
    np.savez("p", A=A, b=b)
    pathlib.Path("x.npy").write_text("old")

    def full(file, x):
        file.write(b"part")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    refused(run("solve", "p.npz", *SOLVE, "-o", "x.npy"), "No space")
    assert (pathlib.Path("x.npy").read_text(), sorted(os.listdir())) == ("old", ["p.npz", "x.npy"])


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        ("H y x", "H y"),
        ("X y b", "X y"),
        ("A b x", "A b"),
        ("Phi obs x_true", "Phi obs"),
        ("D v xsol", "D v"),
    ],
)
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_truth_beside_a_square_problem_is_never_taken(names, taken, suffix, run):
    arrays = dict(zip(names.split(), [A[:5], b[:5], EXPECTED], strict=True))
    np.savez("p.npz", **arrays), scipy.io.savemat("p.mat", arrays)
    summary = json.loads(run("solve", "p" + suffix, *SOLVE, "--json")[1])
    assert [summary["a_from"], summary["b_from"]] == [f"{n} in p{suffix}" for n in taken.split()]
    assert summary["objective"] == pytest.approx(
        gpudca.solve(A[:5], b[:5], gpudca.MCP(0.1)).objective
    )


def test_packed_files_beyond_memory_are_refused(run, monkeypatch):
    zeros = np.zeros((2000, 200))
    np.save("b", zeros[:, 0])
    packed(gzip.open, "A.npy.gz", zeros)
    scipy.io.savemat("struct.mat", {"P": {"A": zeros}}, do_compression=True)
    save_version_7_3("new.mat", {"A": zeros})
    pd.DataFrame(zeros).rename(columns=str).to_parquet("A.parquet")
    pd.DataFrame(zeros[:200]).to_excel("A.xlsx")
    dump_svmlight_file(zeros + 1, zeros[:, 0], "A.svm")
    monkeypatch.setattr(memory, "free_bytes", lambda place: 10**6)
    for name in ("A.npy.gz", "struct.mat", "new.mat", "A.parquet", "A.xlsx", "A.svm"):
        refused(run("solve", name, "b.npy", *SOLVE), name, "free")


def test_matrix_market_under_another_suffix_where_links_are_forbidden(run, monkeypatch):
    scipy.io.mmwrite("A.mtx", scipy.sparse.coo_array(A))
    os.rename("A.mtx", "A.mm")
    np.save("b", b)
    monkeypatch.setattr(pathlib.Path, "symlink_to", mock.Mock(side_effect=OSError("privilege")))
    assert run("solve", "A.mm", "b.npy", *SOLVE)[0] == 0
