import bz2
import csv
import gzip
import io
import json
import os
import pathlib
import pickle
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from reference import small_problem

import gpudca
from gpudca._cli import dialect, doctor, main, tables
from gpudca._running import driver, session

A, b = small_problem(30, 5)
EXPECTED = gpudca.solve(A, b, gpudca.MCP(0.1)).x
SOLVE = ["--penalty", "mcp", "--lam", "0.1"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder; returns the exit code and both streams."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main(arguments)
        return code, *capsys.readouterr()

    return run


def refused(outcome, *words, code=2):
    errors = [line for line in outcome[2].splitlines() if line.startswith("gpudca: error: ")]
    assert (outcome[0], errors) == (code, outcome[2].splitlines()[-1:])
    assert all(word in errors[0] for word in words), errors[0]


def save_sparse_with_b():
    sparse = scipy.sparse.csr_array(A)
    parts = {name: getattr(sparse, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez("p.npz", format="csr", b=b, **parts)


FILES = {
    "A.npy b.npy": lambda: (np.save("A", A), np.save("b", b)),
    "A.npy b.txt": lambda: (np.save("A", A.astype(">f8")), np.savetxt("b.txt", b)),
    "A.npz b.csv": lambda: (
        scipy.sparse.save_npz("A", scipy.sparse.coo_array(A)),
        np.savetxt("b.csv", [b], delimiter=","),
    ),
    "A.mtx b.mtx": lambda: (
        scipy.io.mmwrite("A", scipy.sparse.coo_array(A)),
        scipy.io.mmwrite("b", b[:, None]),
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
    for stored in (np.load("x.npz"), scipy.io.loadmat("x.mat")):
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
    pathlib.Path("error.csv").write_text("#DIV/0!,2.5,3\n4,5,6\n7,8,9\n")
    pathlib.Path("counted.csv").write_text("0,1,2\n4.5,5,6\n7,8,9\n")
    for arguments, words in [
        ("absent.npy", ["absent.npy", "No such file"]),
        ("two.npz", ["which variable is A", "M (30, 5)", "--a-name"]),
        ("p.npz --b-name q", ["no variable 'q'"]),
        ("nan.npz", ["A[0, 0] is nan"]),
        ("index.npz", ["index.npz cannot be read"]),
        ("A.npy", ["single array"]),
        ("cut.npz", ["cut.npz cannot be read"]),
        ("new.mat", ["-v7"]),
        ("error.csv", ["row 1, column 1", "#DIV/0!"]),
        ("counted.csv", ["--skip-rows"]),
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


def test_ctrl_c_keeps_the_best_point(tmp_path):
    """A real process in a terminal: the progress bar tells that the solve is under way."""
    X, y = small_problem(200, 900, correlation=0.999)
    np.savez(tmp_path / "p", A=X, b=y)
    terminal, inner = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(inner, (24, 80))
    options = "--lam 1e-7 --method pdca --max-iter 100000000 --output x.npy --json"
    command = [sys.executable, "-m", "gpudca", "solve", "p.npz", *options.split()]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=inner) as process:
        while b"iterations" not in os.read(terminal, 4096):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate(timeout=60)[0])
    os.close(terminal), os.close(inner)
    assert (process.returncode, summary["status"]) == (130, "stopped")
    assert np.linalg.norm(X @ np.load(tmp_path / "x.npy") - y) < 0.5 * np.linalg.norm(y)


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


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(".,", ",."))


def each_line(text, change):
    return "".join(change(k, line) + "\n" for k, line in enumerate(text.splitlines()))


SAVED = {
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": table().encode("cp1252"),
    "decomposed accents": table().replace("â", "a\u0302"),
    "gzip": gzip.compress(table().encode()),
    "bzip2": bz2.compress(table().encode(), 1),
    "windows": table(lineterminator="\r\n") + "\x1a",
    "old mac": table(lineterminator="\r"),
    "decimal commas": table(";", lambda v: str(v).replace(".", ",")),
    "quoted decimal commas": table(",", lambda v: str(v).replace(".", ",")),
    "german thousands": table(";", german),
    "english thousands": table(",", "{:,.2f}".format),
    "spaces and a typeset minus": table(
        "\t", lambda v: f"{v:,.2f}".replace(",", "\u00a0").replace("-", "−")
    ),
    "pipes": table("|"),
    "spaces": table(" "),
    "padded": table(";").replace(";", " ; "),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "excel's hint": "sep=;\n" + table(";"),
    "title": "Trial 7, as of 2024\n\n" + table(),
    "padded title with the target's name": "y,,,,\nexported,today,,,\n,,,,\n" + table(),
    "empty rows": table().replace("\n", "\n\n", 3).replace("\n", "\n,,,,\n", 5) + " \n\n",
    "target in capitals": table(names=(*NAMES, " Y ")),
    "trailing delimiters": each_line(table(), lambda k, line: line + ","),
    "empty first column": each_line(table(), lambda k, line: "," + line),
    "pandas index": each_line(table(), lambda k, line: f"{k - 1 if k else ''},{line}"),
    "R row names": each_line(table(" "), lambda k, line: f'"{k}" {line}' if k else line),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_table_as_people_save_it(saved, run):
    content = SAVED[saved]
    pathlib.Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    code, out, err = run(*FIT)
    assert code == 0, err
    expected = gpudca.DCRegressor(alpha=0.05, standardize=True).fit(VALUES, TARGET)
    (found,) = json.loads(out)["models"]
    assert found["coefficients"] == pytest.approx(
        {"âge": expected.coef_[0], "income": expected.coef_[2]}
    )
    assert (json.loads(out)["rows"], json.loads(out)["features"]) == (30, 4)


def with_cell(row, column, text, delimiter=";"):
    lines = [line.split(delimiter) for line in table(delimiter).splitlines()]
    lines[row - 1][column] = text
    return "\n".join(map(delimiter.join, lines))


@pytest.mark.parametrize("beyond_the_sample", [False, True])
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_cell(20, 2, ""), ["row 20, column 'income'", "missing"]),
        ("title\n\n" + with_cell(20, 2, "NA"), ["row 22, column 'income'", "'NA' is missing"]),
        (with_cell(20, 3, "12 mg"), ["row 20, column 'dose'", "'12 mg'"]),
        (with_cell(20, 0, "inf"), ["row 20, column 'âge'"]),
        (with_cell(20, 4, "high"), ["row 20, column 'y'", "'high'"]),
        (with_cell(20, 4, ""), ["row 20, column 'y'", "missing"]),
        (with_cell(20, 4, "1;2"), ["row 20", "more cells"]),
        (with_cell(20, 4, "1;2;3"), ["row 20", "more cells"]),
        (with_cell(20, 1, "1,5"), ["row 20", "decimal"]),
        (table() + "Total,1\n", ["row 32", "'Total'"]),
        (
            table(";", lambda v: f"{abs(v) % 900 + 1:.3f}".replace(".", ",")),
            ["ambiguous", "--decimal"],
        ),
        (table(names=("a", "b", "c", "d", "yield")), ["'y' is not a column", "'yield'"]),
        (table(names=("a", "y", "c", "d", "y")), ["ambiguous", "2 and 5"]),
        (table(names=("a", "a", "c", "d", "y")), ["two columns named 'a'"]),
        (table(target=np.array(["no", "No", "yes"] * 10)), ["'no' and 'No'", "letter case"]),
        (table(target=np.array(["no"] * 15 + ["yes"] * 14 + ["yse"])), ["'yse'", "single row"]),
        ("a,y\n", ["one row only"]),
        ("", ["no rows"]),
        ("PK\x03\x04", ["workbook"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_bad_table_is_refused_with_its_cause(content, words, beyond_the_sample, run, monkeypatch):
    if beyond_the_sample:
        monkeypatch.setattr(dialect, "_SAMPLE_CHARACTERS", 1)
        monkeypatch.setattr(dialect, "_SAMPLE_LINES", 8)
        monkeypatch.setattr(tables, "_ROWS_PER_CHUNK", (6, 6))
    pathlib.Path("t.csv").write_text(content, "utf-8")
    refused(run(*FIT), *words)


def test_text_columns_can_be_ignored_and_ambiguity_resolved(run):
    text = table(";", lambda v: f"{abs(v) % 900 + 1:.3f}".replace(".", ","))
    pathlib.Path("t.csv").write_bytes(
        each_line(
            text, lambda k, line: f"{f'p{k}' if k else 'ид'};{line}".replace("â", "a")
        ).encode("cp1251")
    )
    options = ["--encoding", "cp1251", "--decimal", ","]
    refused(run(*FIT, *options), "--ignore 'ид'")
    assert run(*FIT, *options, "--ignore", "ИД")[0] == 0


def test_fit_cross_validates_prints_names_and_writes_text_safely(run):
    pathlib.Path("t.csv").write_text(table(names=("=1+1", "@sum", "-x", "$\\é$", "y")), "utf-8")
    code, out, _ = run(
        "fit", "t.csv", "--target", "y", "--output", "c.csv", "--plot", "cv.png", "--rule", "1se"
    )
    assert code == 0
    assert all(
        words in out for words in ("cross-validation on 5 folds", "2 of 4 features", "=1+1", "-x")
    )
    rows = list(csv.reader(pathlib.Path("c.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["feature", "'=1+1", "'@sum", "'-x", "$\\é$", "(intercept)"]
    assert [float(row[1]) for row in rows[1:5]] == pytest.approx([2, 0, 1e-3, 0], rel=0.05)
    assert pathlib.Path("cv.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("labels", "titles"), [([0, 1], ["coefficient"]), (["a", "=b", "c"], ["'=b", "a", "c"])]
)
def test_fit_classifies_text_or_two_values(labels, titles, run):
    target = np.array(labels)[TARGET.argsort().argsort() * len(labels) // 30]
    pathlib.Path("t.csv").write_text(table(target=target), "utf-8")
    code, out, _ = run(*FIT, "--penalty", "l1", "-o", "c.csv", "--plot", "c.svg")
    header, *rows = csv.reader(pathlib.Path("c.csv").read_text("utf-8-sig").splitlines())
    expected = gpudca.DCClassifier("l1", alpha=0.05, standardize=True).fit(VALUES, target)
    assert (code, json.loads(out)["task"], header[1:]) == (0, "classification", titles)
    np.testing.assert_allclose(np.array([row[1:] for row in rows[:4]], float), expected.coef_.T)


@pytest.mark.parametrize(("solves", "chosen_by"), [(1, "BIC"), (3, "cross-validation on 2 folds")])
def test_ctrl_c_in_cross_validation_keeps_what_is_finished(solves, chosen_by, run, monkeypatch):
    countdown, task = iter(range(solves, -1000, -1)), session.Task

    def counting(*given):
        if next(countdown) == 0:
            signal.raise_signal(signal.SIGINT)
        return task(*given)

    monkeypatch.setattr(session, "Task", counting)
    pathlib.Path("t.csv").write_text(table(), "utf-8")
    code, out, _ = run("fit", "t.csv", "--target", "y", "-o", "c.csv")
    assert (code, os.path.exists("c.csv"), driver.INTERRUPT.is_set()) == (130, True, False)
    assert chosen_by in out
    assert "âge" in out


def test_doctor_passes_without_a_gpu_and_fails_on_a_wrong_kernel(run, monkeypatch):
    code, out, _ = run("doctor")
    assert code == 0
    assert "torch on cpu" in out

    def wrong(kernels, place, dtype):
        raise gpudca.DeviceError("they disagree")

    monkeypatch.setattr(doctor, "verify", wrong)
    code, out, _ = run("doctor", "--json")
    assert (code, json.loads(out)["checks"][0]["fused"]) == (1, "FAILED: they disagree")


@pytest.mark.parametrize("command", ["solve", "fit", "demo", "doctor"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--json" in capsys.readouterr().out


def test_solve_and_fit_on_a_gpu(run, backend):
    np.savez("p", A=A, b=b)
    code, out, _ = run("solve", "p.npz", *SOLVE, "--device", "cuda", "--backend", backend, "--json")
    summary = json.loads(out)
    assert (code, summary["device"], summary["kernels"]) == (0, "cuda:0", "fused")
    pathlib.Path("t.csv").write_text(table(), "utf-8")
    on_cpu, on_gpu = (json.loads(run(*FIT, "--device", device)[1]) for device in ("cpu", "cuda"))
    assert on_gpu["models"][0]["coefficients"] == pytest.approx(on_cpu["models"][0]["coefficients"])
