"""Columns keep their type in every format, and a model reads new rows as it read the old."""

import csv
import datetime
import json
import pathlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from made_files import FIT, fitted, predicted, refused, save, study

from gpudca._cli.files.values import Kind, Notation

FORMATS = ["csv", "xlsx", "parquet"]
CODES = ["250", "250.0", "250.00", "V45", "01", "1"]


def mixed(seed, rows=90):
    """Every kind of column, each with a few gaps, and each of which matters."""
    rng = np.random.default_rng(seed)
    days, hours, cents = (
        rng.integers(400, size=rows),
        rng.integers(90, size=rows),
        rng.integers(10**6, size=rows),
    )
    data = study(rows, seed).assign(
        dose=lambda d: d.dose.round(3),
        mass=lambda d: d.mass.round(1),
        smokes=rng.random(rows) < 0.5,
        day=pd.Timestamp("2023-12-20") + pd.to_timedelta(days, "D"),
        stay=[f"{h}:30:00" for h in hours],
        price=[f"${c / 100:,.2f}" for c in cents],
        share=[f"{k}%" for k in hours[::-1]],
        code=rng.choice(CODES, rows),
        zip=rng.choice(["02134", "10001", "00501"], rows),
    )
    effects = days / 99 + hours / 30 + cents / 3e5 + hours[::-1] / 20 + 2 * data.smokes
    effects += data.code.map(CODES.index) + 3 * (data.zip == "02134")
    data["y"] = (data.y + effects).round(3)
    for name in ("dose", "arm", "site", "day", "price", "code"):
        data.loc[rng.choice(rows, 2), name] = None
    return data.sample(frac=1, axis=1, random_state=seed)


@pytest.mark.parametrize("seed", range(4))
def test_one_table_in_three_formats_gives_one_model(seed, run):
    models, options = [], ["--categorical", "site", "code", "--missing", ["drop", "mean"][seed % 2]]
    for suffix in FORMATS:
        fitted(run, mixed(seed), *options, "--tol", "1e-9", name=f"t.{suffix}")
        models.append(json.loads(pathlib.Path("m.json").read_text()))
    kinds = {f["name"]: f["levels"] or f["type"] + f["unit"] for f in models[0]["features"]}
    expected = {"smokes": "truth", "day": "date", "stay": "duration", "price": "amount$"}
    expected |= {"share": "share", "code": sorted(CODES), "zip": ["00501", "02134", "10001"]}
    assert kinds.items() > (expected | {"site": ["10", "20", "30"]}).items()
    for model in models[1:]:
        assert [f | {"means": 0} for f in model["features"]] == [
            f | {"means": 0} for f in models[0]["features"]
        ]
        np.testing.assert_allclose(model["coefficients"], models[0]["coefficients"], 1e-7)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_a_rows_prediction_depends_on_no_other_row_nor_on_the_order_of_columns(
    suffix, missing, run
):
    fitted(run, mixed(0), "--categorical", "site", "code", "--missing", missing)
    new, rng = mixed(1, 40), np.random.default_rng(0)
    whole = predicted(run, new).prediction.to_numpy()
    assert np.nanstd(whole - new.y) < 0.4 * new.y.std()
    for size in (1, 1, 2, 3, 5, 40):
        rows, columns = rng.permutation(40)[:size], rng.permutation(new.shape[1])
        found = predicted(run, new.iloc[rows, columns], name=f"new.{suffix}").prediction
        np.testing.assert_allclose(found, whole[rows], 1e-13)


@pytest.mark.parametrize(
    ("cell", "kind", "value"),
    [
        ("$1,025.00", ("amount", "$"), 1025),
        ("($5.50)", ("amount", "$"), -5.5),
        ("-£3", ("amount", "£"), -3),
        ("7.5 €", ("amount", "€"), 7.5),
        ("-12.5 %", ("share",), -0.125),
        ("1970-01-03", ("date",), 2),
        ("1970/1/3 6:00 PM", ("date",), 2.75),
        ("1970-01-03T18:00:00+06:00", ("date",), 2.5),
        ("02.03.1970", ("date",), 60),
        ("13/01/70", ("date", "day"), 12),
        ("1/13/1970", ("date", "month"), 12),
        ("1/2/1970", ("date", "either"), 1),
        ("3-Feb-70", ("date",), 33),
        ("February 3, 1970", ("date",), 33),
        ("36:00:00", ("duration",), 1.5),
        ("-1 days +18:00:00", ("duration",), -0.25),
        ("2 days", ("duration",), 2),
        *((text, ("text",), np.inf) for text in ("1.2.10", "2024-02-30", "12 mg", "$5%", "3:45")),
    ],
)
def test_what_a_cell_is(cell, kind, value):
    assert Notation().read(cell) == (Kind(*kind), value)


def line(rows=30):
    """y is three times a, and b is noise."""
    a, b, noise = np.random.default_rng(0).normal([[10], [50], [0]], [[2], [5], [0.05]], (3, rows))
    return pd.DataFrame({"a": a, "b": b, "y": 3 * a + noise}).round(2)


def assert_on_the_line(found):
    np.testing.assert_allclose(found.prediction, line().y, atol=0.5)


def workbook(rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, text in cells.items():
        book.active[place] = text
    book.save("t.xlsx")


@pytest.mark.parametrize("place", ["E4", "G4", "E1", "E31", "F35"])
def test_a_remark_beside_a_sheets_table_shifts_nothing(place, run):
    rows = [[f"S{k}", *row] for k, row in enumerate(line().to_numpy().tolist())]
    title = [["Report"], ["Site:", "North", "Run:", 7], ["Measurements"]] * (place == "G4")
    workbook([*title, ["id", "a", "b", "y"], *rows], **{place: "recheck"})
    summary, _ = fitted(run, None, name="t.xlsx")
    assert (summary["rows"], summary["columns"]) == (30, ["a", "b"])
    assert_on_the_line(predicted(run, None, name="t.xlsx").dropna())


def test_the_sheet_with_the_columns_is_taken(run):
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame({"Read me": ["made up"]}).to_excel(book, sheet_name="notes")
        line().to_excel(book, sheet_name="data", index=False)
    assert "sheet 'data'" in fitted(run, None, name="t.xlsx")[1]


def test_a_cell_far_out_on_a_sheet_is_refused_with_the_size(run):
    workbook([["a", "y"], [1, 2]], XFD1048576="x")
    refused(run("fit", "t.xlsx", *FIT[2:]), "t.xlsx", "TB")


def test_a_decimal_comma_is_for_a_sheets_text_alone(run):
    save(line().assign(a=lambda d: d.a.astype(str).str.replace(".", ",")), "t.xlsx")
    for options in ([], ["--decimal", ","]):
        found = fitted(run, None, *options, name="t.xlsx")[0]["models"][0]["coefficients"]
        assert found == pytest.approx({"a": 3}, abs=0.02)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_version_1_counts_a_parquet_duration_as_it_is_stored(unit, run):
    model = json.loads(pathlib.Path(__file__).with_name("model_version_1.json").read_text())
    model |= {"task": "regression", "loss": "squared", "classes": None}
    pathlib.Path("m.json").write_text(json.dumps(model))
    data = pd.DataFrame({"dose": np.array([7, 86401, "NaT"], f"timedelta64[{unit}]"), "arm": "low"})
    found = predicted(run, data, name="new.parquet").prediction
    np.testing.assert_allclose(found, 0.5 * np.array([7, 86401, np.nan]) - 1 + 0.25)
    assert f"'dose' is counted in {unit}," in run("predict", "m.json", "new.parquet")[2]


def test_durations_keep_their_unit(run):
    stay = pd.to_timedelta(line().a, "D").dt.round("s")
    notes = fitted(run, line().assign(a=stay.astype("timedelta64[s]")), name="t.parquet")[1]
    assert "durations, in days: 'a'" in notes
    for name in ("new.parquet", "new.csv"):
        assert_on_the_line(
            predicted(run, line().assign(a=stay.astype("timedelta64[ns]")), name=name)
        )
    workbook([["a"], *([datetime.timedelta(v)] for v in line().a)])
    assert_on_the_line(predicted(run, None, name="t.xlsx"))


@pytest.mark.parametrize(
    ("spelling", "new", "words"),
    [
        ("${}", "€10", "an amount in $"),
        ("{}%", "10", "a share like 12%"),
        ("{}", "10%", "a finite number"),
        ("{} days", "10", "a duration"),
    ],
)
def test_a_cell_in_another_unit_is_refused(spelling, new, words, run):
    fitted(run, line().assign(a=line().a.map(spelling.format)))
    pathlib.Path("new.csv").write_text(f"a\n{new}\n", "utf-8")
    refused(run("predict", "m.json", "new.csv"), "new.csv, row 2, column 'a'", words)


def test_the_order_of_day_and_month_is_the_models(run):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * np.arange(30), "D")
    data = line().assign(a=days.strftime("%d/%m/%Y"), y=np.arange(30))
    assert "with the day first" in fitted(run, data)[1]
    assert predicted(run, pd.DataFrame({"a": ["04/03/2024"]})).prediction[0] == pytest.approx(9)
    save(pd.DataFrame({"a": ["03/25/2024"]}), "new.csv")
    refused(run("predict", "m.json", "new.csv"), "'03/25/2024'", "like 2024-03-01")
    assert "day or the month" in fitted(run, data.assign(a=["01/02/2024", "03/04/2024"] * 15))[1]


def test_a_number_that_could_be_either_is_read_as_in_the_fit(run):
    line().to_csv("t.csv", sep=";", decimal=",", index=False)
    fitted(run, None)
    pathlib.Path("new.csv").write_text("a;b\n1,234;5\n")
    assert predicted(run, None).prediction[0] == pytest.approx(3.7, abs=0.2)
    pathlib.Path("new.csv").write_text("a;b\n1,234;5\n2.5;5\n")
    refused(run("predict", "m.json", "new.csv"), "ambiguous", "--decimal")


def test_levels_keep_their_spelling(run):
    versions = ["3.1", "3.10", "01"] * 10
    data = line().assign(v=versions, y=lambda d: d.y + np.arange(30) % 3 * 5)
    assert fitted(run, data, "--categorical", "v")[0]["factors"] == {"v": ["01", "3.1", "3.10"]}
    save(data.assign(v="1"), "new.csv")
    refused(run("predict", "m.json", "new.csv"), "row 2, column 'v'", "'1'", "--unseen")


def test_a_model_needs_only_the_columns_and_levels_that_it_uses(run):
    fitted(run, line().assign(site=["u", "v"] * 15), "--alpha", "0.3")
    assert_on_the_line(predicted(run, line()[["a"]]))
    assert_on_the_line(predicted(run, line().assign(site="w", b="n.d.")))
    fitted(run, line(), "--alpha", "99")
    np.testing.assert_allclose(predicted(run, line()[["b"]]).prediction, [line().y.mean()] * 30)


@pytest.mark.parametrize("names", [["# of rooms", "b"], ["#a", "b"], ["b", ""]])
def test_odd_names_are_found_again(names, run):
    data = line() if names[1] else line()[["b", "a", "y"]]
    data.columns = [*names, "y"]
    fitted(run, data)
    assert_on_the_line(predicted(run, data.iloc[:, ::-1]))


def test_a_short_row_between_spaces_is_refused(run):
    fitted(run, line())
    line().assign(a=lambda d: d.a.mask(d.index == 1)).to_csv("new.txt", sep=" ", index=False)
    refused(run("predict", "m.json", "new.txt"), "new.txt, row 3", "write NA")


def test_a_level_called_average_is_data(run):
    rng, conditions = np.random.default_rng(0), ["Good", "Poor", "Average"] * 10
    data = line().assign(a=rng.normal(51.5, 0.03, 30), b=rng.integers(2019, 2024, 30), c=conditions)
    assert fitted(run, data)[0]["rows"] == 30
    summary, notes = fitted(run, data.assign(c=["Good"] * 15 + ["Poor"] * 14 + ["Average"]))
    assert (summary["rows"], "'Average'" in notes, "--skip-footer" in notes) == (30, True, True)


def test_what_may_be_data_or_not_gets_a_note_with_its_flag(run):
    names = [f"{k - 1}.1" if k % 3 == 0 else str(k) for k in range(1, 31)]
    line().set_axis(names).to_csv("t.csv", quoting=csv.QUOTE_NONNUMERIC)
    summary, notes = fitted(run, None)
    assert (summary["columns"], "--no-row-labels" in notes) == (["a", "b"], True)
    line().set_axis(line().b).to_csv("t.csv", index_label="")
    assert "taken as data; pass --row-labels" in fitted(run, None)[1]
    pd.DataFrame(np.random.default_rng(0).integers(3, size=(12, 6))).to_csv("p.csv", index=False)
    assert "like a header" in run("solve", "p.csv", "--lam", "1")[2]
    save(line().assign(ticked=["1", "1,3", "2,3"] * 10), "t.csv")
    refused(run(*FIT), "column 'ticked'", "--categorical")


def test_a_long_cell_is_read_and_an_open_quote_is_refused(run):
    assert (
        fitted(run, line().assign(text=["word " * 28000, "a"] * 15), "--ignore", "text")[0]["rows"]
        == 30
    )
    text = line().assign(size="big").to_csv(index=False).replace("big", '"big', 1)
    pathlib.Path("t.csv").write_text(text)
    refused(run(*FIT), "row 2", "quote is left open")


def test_a_pipe_gets_labels_as_they_are(run):
    labels = ["می\u200cرود", "a\x07b"]
    fitted(run, line().assign(y=lambda d: np.where(d.a + d.b / 5 > 20, *labels)), "--penalty", "l1")
    rows = list(csv.reader(run("predict", "m.json", "t.csv")[1].splitlines()))
    assert {row[0] for row in rows[1:]} == set(labels)


@pytest.mark.parametrize("form", ["%d-%b-%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%Y", "%Y-%m-%d"])
def test_two_digit_years_get_a_note_on_their_century(form, run):
    born = pd.date_range("1950-01-20", periods=40, freq="400D").strftime(form)
    notes = fitted(run, pd.DataFrame({"born": born, "y": np.arange(40.0)}))[1]
    assert ("years in 'born' are taken as 1969 to 2068" in notes) == ("%y" in form)


def test_numbers_of_people_and_their_families_are_identifiers(run):
    people = np.arange(40)
    data = pd.DataFrame({"FID": people // 4, "IID": people, "PAT": people // 4 * 4, "MAT": 0})
    data = data.assign(SUBJID=people + 100, LIPID=people * 7 % 40, y=people / 3)
    summary, notes = fitted(run, data)
    assert summary["columns"] == ["LIPID"]
    assert "'FID', 'IID', 'PAT', 'MAT', 'SUBJID'" in notes
    assert fitted(run, data[["PAT", "MAT", "y"]])[0]["columns"] == ["PAT", "MAT"]


@pytest.mark.parametrize("dtype", ["string", "category"])
def test_the_text_na_is_a_level_in_parquet(dtype, run):
    regions = pd.Series(["NA", "EU", "?", "AS"] * 10 + [None], dtype=dtype)
    data = pd.DataFrame({"region": regions, "y": [5.0, 1.0, 2.0, 3.0] * 10 + [9.0]})
    summary, _ = fitted(run, data, "--tol", "1e-9", name="t.parquet")
    assert (summary["rows"], summary["factors"]) == (40, {"region": ["?", "AS", "EU", "NA"]})
    for name in ("new.parquet", "new.csv"):
        found = predicted(run, data, name=name).prediction
        np.testing.assert_allclose(found, [*data.y[:40], np.nan], atol=1e-6)
    assert fitted(run, data, "--na", "NA", name="t.parquet")[0]["rows"] == 30
    assert fitted(run, data)[0]["rows"] == 20


def test_na_among_numbers_is_missing_in_parquet_too(run):
    data = pd.DataFrame({"x": ["NA", *(f"{k}.5" for k in range(29))], "y": np.arange(30.0)})
    summary, _ = fitted(run, data.assign(code=["1", "2", "NA"] * 10), name="t.parquet")
    assert (summary["rows"], summary["factors"]) == (29, {"code": ["1", "2", "NA"]})


def test_an_earlier_model_takes_na_in_parquet_for_a_missing_value(run):
    sample = pathlib.Path(__file__).with_name("model_version_1.json")
    new = pd.DataFrame({"dose": 1.0, "arm": ["NA", "low"]})
    found = predicted(run, new, name="new.parquet", model=sample)
    assert found.prediction.isna().tolist() == [True, False]
