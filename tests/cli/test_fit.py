"""`gpudca fit`: factors, gaps, labels and scores."""

import csv
import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from made_files import FIT, TARGET, VALUES, fitted, refused, study, table

import gpudca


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


def test_a_factor_enters_and_leaves_as_one_group(run):
    summary, _ = fitted(run, study(), "--categorical", "site", "--alpha", "0.1")
    assert summary["factors"] == {
        "arm": ["high", "low", "placebo"],
        "sex": ["F", "M"],
        "site": ["10", "20", "30"],
    }
    assert summary["selected"] == ["dose", "arm", "site"]
    found = summary["models"][0]["coefficients"]
    assert len(found) == 7
    assert found["arm=high"] - found["arm=placebo"] == pytest.approx(3, abs=0.2)
    assert found["site=20"] - found["site=30"] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("slips", [["1.2.3"], ["O.5", "n.d."], ["pending"] * 70])
def test_a_slip_in_a_column_of_numbers_is_never_a_factor(slips, run):
    data = study().astype({"mass": object})
    data.loc[9 : 8 + len(slips), "mass"] = slips
    data.to_csv("t.csv", index=False)
    refused(run(*FIT), "row 11, column 'mass'", repr(slips[0]))


def test_gaps_are_dropped_filled_or_refused(run):
    data = study()
    data.loc[[3, 4], "dose"], data.loc[4:5, "arm"], data.loc[9, "y"] = None, None, None
    summary, notes = fitted(run, data)
    assert "4 of 120 rows of t.csv are dropped for missing values in 'dose', 'arm', 'y'" in notes
    assert summary["models"] == fitted(run, data.dropna())[0]["models"]
    data = data.drop(columns="arm")
    summary, notes = fitted(run, data, "--missing", "mean")
    assert (summary["rows"], summary["dropped_rows"]) == (119, 1)
    assert "2 missing values in 'dose'" in notes
    refused(run(*FIT, "--missing", "refuse"), "row 5, column 'dose'")
    filled = data.drop(9).fillna({"dose": data.drop(9).dose.mean()})
    expected = fitted(run, filled)[0]["models"][0]["coefficients"]
    assert summary["models"][0]["coefficients"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "options", "shown"),
    [
        (["FALSE", "TRUE"], [], "for class TRUE"),
        (["1", "2", "3+"], ["--task", "classification"], "for class 3+"),
        (["1", "2", "3"], ["--categorical", "y"], "for class 3"),
        (["a", "z\x1b[31m\x07"], [], r"for class z\x1b[31m\x07"),
    ],
)
def test_labels_are_shown_as_typed_and_never_obeyed(labels, options, shown, run):
    study().assign(y=labels * (120 // len(labels))).to_csv("t.csv", index=False)
    code, out, err = run(*FIT[:-1], *options, "--plot", "p.svg")
    assert (code, shown in out, "\x1b" in out + err) == (0, True, False)


def test_the_held_out_scores_are_those_of_scikit_learn(run):
    from sklearn.metrics import r2_score, roc_auc_score
    from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict

    data = study()[["dose", "mass", "y"]]
    X, folds = data[["dose", "mass"]], {"n_splits": 5, "shuffle": True, "random_state": 1}
    model = gpudca.DCRegressor(alpha=0.05, standardize=True)
    r2 = r2_score(data.y, cross_val_predict(model, X, data.y, cv=KFold(**folds)))
    assert fitted(run, data)[0]["held_out"] == pytest.approx({"folds": 5, "r2": r2})
    y, model = data.y > 7, gpudca.DCClassifier(alpha=0.05, standardize=True)
    p = cross_val_predict(model, X, y, cv=StratifiedKFold(**folds), method="predict_proba")[:, 1]
    expected = {"folds": 5, "accuracy": np.mean((p > 0.5) == y), "auc": roc_auc_score(y, p)}
    assert fitted(run, data.assign(y=y))[0]["held_out"] == pytest.approx(expected)


def test_noise_has_no_held_out_score_to_boast_of(run):
    noise = np.random.default_rng(0).standard_normal((40, 200))
    summary, _ = fitted(run, pd.DataFrame(noise).add_prefix("x").rename(columns={"x0": "y"}))
    assert (len(summary["selected"]) > 5, summary["held_out"]["r2"] < 0.1) == (True, True)


def test_options_that_clash_are_refused(run):
    study().to_csv("t.csv", index=False)
    for options, words in [
        ("--loss cox", ["--event"]),
        ("--event sex --loss huber", ["Cox"]),
        ("--event site", ["event"]),
        ("--offset y", ["both --target and --offset"]),
        ("--offset arm", ["column 'arm'", "not a finite number"]),
        ("--categorical sit", ["Did you mean 'site'"]),
        ("--save m.pkl", ["must end in"]),
        ("--ignore dose mass arm sex site", ["no column left"]),
    ]:
        refused(run(*FIT, *options.split()), *words)


def test_levels_in_another_letter_case_are_one_unless_the_case_is_the_meaning(run):
    data = study()
    clean = fitted(run, data)[0]["models"]
    data.loc[:4, "arm"] = data.arm[:5].str.upper()
    summary, notes = fitted(run, data)
    assert (summary["models"], "letter case" in notes) == (clean, True)
    data.assign(arm=["AA", "Aa", "aa"] * 40).to_csv("t.csv", index=False)
    refused(run(*FIT), "letter case", "--categorical")
    assert json.loads(run(*FIT, "--categorical", "arm")[1])["factors"]["arm"] == ["AA", "Aa", "aa"]


def test_a_fit_stands_without_a_held_out_score(run, monkeypatch):
    def refuse(*given, **more):
        raise ValueError("a fold is unusable.")

    summary, notes = fitted(run, study(3)[["dose", "y"]])
    assert (summary["held_out"], "too few rows" in notes) == (None, True)
    monkeypatch.setattr("sklearn.metrics.r2_score", refuse)
    summary, notes = fitted(run, study())
    assert (summary["held_out"], "no held-out score: a fold" in notes) == (None, True)
