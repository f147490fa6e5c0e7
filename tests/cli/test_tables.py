"""A table gives the same fit however it was saved, or is refused with the cause."""

import bz2
import csv
import gzip
import json
import pathlib
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from made_files import (
    FIT,
    NAMES,
    SOLVE,
    TARGET,
    VALUES,
    each_line,
    frame,
    refused,
    table,
)
from sklearn.datasets import dump_svmlight_file

import gpudca
from gpudca._cli.files import chunks, dialect


@pytest.fixture(params=["whole", "line by line", "by arrow", "by arrow, line by line"])
def block(request, monkeypatch):
    """In small blocks, a fast parser and the slow one each have a share of one file."""
    if "arrow" in request.param:
        monkeypatch.setattr(chunks, "_LEAST_FOR_ARROW", 0)
    if "line" in request.param:
        monkeypatch.setattr(chunks, "_BLOCK_CHARACTERS", 1)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(".,", ",."))


def with_summary(label, values):
    return pd.concat([frame(), values.to_frame(label).T]).to_csv()


def with_subtotals():
    first, second = frame()[:12], frame()[12:]
    sums = [
        part.sum().to_frame(n).T
        for part, n in ((first, "A total"), (second, "B total"), (frame(), "Total"))
    ]
    return pd.concat([first, sums[0], second, *sums[1:]]).to_csv()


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
    "repeated index": each_line(table(), lambda k, line: f"{k % 7 if k else ''},{line}"),
    "index read back": each_line(table(), lambda k, line: f"{k if k else 'Unnamed: 0'},{line}"),
    "R row names with gaps": each_line(
        table(" "), lambda k, line: f'"{2 * k}" {line}' if k else line
    ),
    "identifiers": each_line(table(), lambda k, line: f"{f'P-{k}' if k else 'patient'},{line}"),
    "numbered identifiers": each_line(
        table(), lambda k, line: f"{7 * k if k else 'case_id'},{line}"
    ),
    "units": table().replace("\n", "\nyears,kg,-,mg,\n", 1),
    "totals": with_summary("Total", frame().sum()),
    "a longer label": with_summary("Total (n = 30)", frame().sum()),
    "footnotes": table() + "\nSource: a trial,,,,\n* as of May\n",
    "subtotals": with_subtotals(),
    "rounded means": with_summary("Mean", frame().mean().round(3)),
    "totals with no label": table() + ",".join(map(str, frame().sum())),
    "R row names": each_line(table(" "), lambda k, line: f'"{k}" {line}' if k else line),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_table_as_people_save_it(saved, run, block):
    content = SAVED[saved]
    pathlib.Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_the_clean_fit(run(*FIT))


def assert_the_clean_fit(outcome, names=NAMES):
    code, out, err = outcome
    assert code == 0, err
    expected = gpudca.DCRegressor(alpha=0.05, standardize=True).fit(VALUES, TARGET)
    (found,) = json.loads(out)["models"]
    assert found["coefficients"] == pytest.approx(
        {names[0]: expected.coef_[0], names[2]: expected.coef_[2]}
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
        ("title\n\n" + with_cell(20, 2, "NA"), ["row 22, column 'income'", "is missing"]),
        (with_cell(20, 3, "12 mg"), ["row 20, column 'dose'", "'12 mg'"]),
        (with_cell(20, 0, "inf"), ["row 20, column 'âge'"]),
        (with_cell(20, 4, "high"), ["row 20, column 'y'", "'high'"]),
        (with_cell(20, 4, ""), ["row 20, column 'y'", "missing"]),
        (with_cell(20, 4, "1;2"), ["row 20", "more cells"]),
        (with_cell(20, 4, "1;2;3"), ["row 20", "more cells"]),
        (with_cell(20, 1, "1,5"), ["row 20", "decimal"]),
        (table() + "Total,1\n", ["row 32", "'Total'", "--skip-footer"]),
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
        monkeypatch.setattr(chunks, "_BLOCK_CHARACTERS", 100)
    pathlib.Path("t.csv").write_text(content, "utf-8")
    refused(run(*FIT, "--missing", "refuse"), *words)


def test_text_columns_can_be_ignored_and_ambiguity_resolved(run):
    text = table(";", lambda v: f"{abs(v) % 900 + 1:.3f}".replace(".", ","))
    pathlib.Path("t.csv").write_bytes(
        each_line(
            text, lambda k, line: f"{f'p{k}' if k else 'ид'};{line}".replace("â", "a")
        ).encode("cp1251")
    )
    options = ["--encoding", "cp1251", "--decimal", ","]
    assert "left out of t.csv as identifiers" in run(*FIT, *options)[2]
    assert run(*FIT, *options, "--ignore", "ИД")[0] == 0


def workbook(title=(), sheets=("data",)):
    book = openpyxl.Workbook()
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in (*title, [*NAMES, "y"], *frame().to_numpy().tolist()):
            sheet.append(row)
    book.save("t.xlsx")


def old_workbook():
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate([[*NAMES, "y"], *frame().to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i + 2, j + 1, value)
    book.save("t.xls")


FORMATS = {
    "t.xlsx": lambda: frame().to_excel("t.xlsx"),
    "./t.xlsx": lambda: workbook([["Trial 7"], ["as of", 2024], []]),
    "t.xlsx --sheet Second": lambda: workbook(sheets=("first", "second")),
    "t.xlsx --sheet 3": lambda: workbook(sheets=("first", "second")),
    "t.xls": old_workbook,
    "t.parquet": lambda: frame().set_index(3 * np.arange(30) ** 2).to_parquet("t.parquet"),
    "t.csv.zip": lambda: frame().to_csv("t.csv.zip"),
    "./t.parquet": lambda: frame().assign(tags=[[1]] * 30).to_parquet("t.parquet"),
    "t.csv.xz": lambda: frame().to_csv("t.csv.xz"),
}


@pytest.mark.parametrize("file", FORMATS)
def test_every_format_gives_the_fit_of_the_clean_table(file, run):
    FORMATS[file]()
    assert_the_clean_fit(run("fit", *file.split(), *FIT[2:]))


def test_libsvm_names_its_features_by_index(run):
    dump_svmlight_file(VALUES, TARGET, "t.svm", zero_based=False)
    assert_the_clean_fit(run("fit", "t.svm", *FIT[4:], "--tol", "1e-9"), "1234")


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
def test_a_table_on_standard_input(name):
    command = [sys.executable, "-m", "gpudca", "fit", name, *FIT[2:]]
    done = subprocess.run(command, input=gzip.compress(table().encode()), capture_output=True)
    assert_the_clean_fit((done.returncode, done.stdout, done.stderr))


def test_two_readings_stop_at_the_flag_that_decides(run):
    workbook(sheets=("first", "second"))
    refused(run("fit", "t.xlsx", *FIT[2:]), "'first', 'second'", "--sheet")
    refused(run("fit", "t.xlsx", *FIT[2:], "--sheet", "third"), "'third' is not in")
    pathlib.Path("t.csv").write_text(table() + "Total,1\n", "utf-8")
    assert_the_clean_fit(run(*FIT, "--skip-footer", "1"))


def test_a_row_of_data_is_never_the_header(run):
    pathlib.Path("t.csv").write_text(with_cell(5, 4, "3"), "utf-8")
    refused(run("fit", "t.csv", "--target", "3"), "'3' is not a column", "'income'")
    pathlib.Path("t.csv").write_text(with_cell(2, 4, "3").partition("\n")[2], "utf-8")
    refused(run("fit", "t.csv", "--target", "3"), "looks like data")


def test_a_quoted_cell_may_span_lines(run, block):
    frame().assign(remark=['a "b"\n1,2,3,4,5,c\n', "d"] * 15).to_csv("t.csv", index=False)
    assert_the_clean_fit(run(*FIT, "--ignore", "remark"))


@pytest.mark.parametrize("shape", [(4, 6000), (6000, 4)])
def test_plain_numbers_are_not_parsed_cell_by_cell(shape, run, monkeypatch):
    values = np.random.default_rng(0).standard_normal(shape)
    np.savetxt("p.csv", values, delimiter=",")
    monkeypatch.delattr(chunks.Chunks, "_cell_by_cell")
    run("solve", "p.csv", *SOLVE, "-o", "x.npy")
    expected = gpudca.solve(values[:, :-1], values[:, -1], gpudca.MCP(0.1)).x
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-9)


@pytest.mark.parametrize("label", ["all", "Total", "total knee"])
def test_a_level_that_sounds_like_a_summary_is_data(label, run):
    frame().assign(kind=["other", label] * 15).to_csv("t.csv", index=False)
    assert json.loads(run(*FIT)[1])["rows"] == 30
