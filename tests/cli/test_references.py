"""Factors as contrasts with a reference level."""

import numpy as np
import pandas as pd
import pytest
from made_files import FIT, fitted, predicted, refused, save, study

TIGHT = ["--tol", "1e-9"]


@pytest.mark.parametrize(
    ("options", "reference"), [([], "high"), (["--reference", "Arm=Placebo"], "placebo")]
)
def test_an_unpenalised_factor_has_the_contrasts_of_least_squares(options, reference, run):
    data = study()[["arm", "dose", "y"]]
    files = ["--output", "c.csv", "--plot", "p.png"]
    summary, _ = fitted(run, data, "--unpenalised", "arm", "--summary", *TIGHT, *files, *options)
    X = pd.get_dummies(data[["arm", "dose"]], prefix_sep="=", dtype=float)
    X = X.drop(columns=f"arm={reference}").assign(one=1.0)
    coef, squares = np.linalg.lstsq(X, data.y)[:2]
    se = np.sqrt(np.linalg.inv(X.T @ X).diagonal() * squares / (120 - 4))
    rows = summary["summary"]["features"]
    assert (summary["references"], set(rows)) == ({"arm": reference}, set(X) - {"one"})
    for k, name in enumerate(X.columns[:-1]):
        assert rows[name]["estimate"] == pytest.approx(coef[k])
        assert rows[name]["se"] == pytest.approx(se[k], rel=0.02)
        assert rows[name]["p_values"] < 1e-3
    assert pd.read_csv("c.csv", index_col=0).coefficient[f"arm={reference}"] == 0
    np.testing.assert_allclose(predicted(run, data).prediction, X @ coef)


@pytest.mark.parametrize("task", ["regression", "classes", "survival"])
def test_the_reference_of_a_penalised_factor_changes_no_prediction(task, run):
    data = study()
    options, times = ["--penalty", "l1", "--alpha", "0.02", "--categorical", "site"], []
    if task == "classes":
        data["y"] = pd.qcut(data.y, 3, labels=["a", "b", "c"])
    if task == "survival":
        data = data.assign(y=np.exp(-data.y / 4), died=1)
        options, times = [*options, "--event", "died"], ["--times", "0.2"]
    plain = fitted(run, data, *options)[0]["models"][0]["coefficients"]
    expected = predicted(run, data, *times).iloc[:, -1]
    references = ["--reference", "arm=low", "--reference", "site=20"]
    found = fitted(run, data, *options, *references)[0]["models"][0]["coefficients"]
    assert {"arm=low", "site=20"}.isdisjoint(found)
    assert found["arm=high"] == pytest.approx(plain["arm=high"] - plain["arm=low"])
    np.testing.assert_allclose(predicted(run, data, *times).iloc[:, -1], expected, atol=1e-12)


@pytest.mark.parametrize("flag", ["--no-fit-intercept", "--positive"])
def test_no_reference_is_chosen_that_would_change_the_fit(flag, run):
    data = study()[["arm", "y"]]
    summary, notes = fitted(run, data, "--unpenalised", "arm", "--summary", flag, *TIGHT)
    assert (summary["references"], "no contrasts for 'arm'" in notes) == ({}, True)
    expected = data.groupby("arm").y.transform("mean")
    np.testing.assert_allclose(predicted(run, data).prediction, expected, rtol=1e-6)


def test_the_reference_is_shown(run):
    save(study(), "t.csv")
    assert "Reference levels: sex=F" in run(*FIT[:-1], "--unpenalised", "sex")[1].splitlines()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("arm", "takes COLUMN=LEVEL"),
        ("army=low", "'army' is not a column"),
        ("arm=medium", "'high', 'low', 'placebo'"),
        ("site=10", "--categorical"),
        ("arm=low arm=high", "two levels"),
        ("arm=low --ignore arm", "both --ignore and --reference"),
        ("arm=low --no-fit-intercept", "needs an intercept"),
    ],
)
def test_a_bad_reference_is_refused(options, words, run):
    save(study(), "t.csv")
    refused(run(*FIT, "--reference", *options.split()), words)


def test_split_intervals_cover_the_contrasts_beside_a_penalised_factor(run):
    options = "--unpenalised arm --reference arm=placebo --categorical site --intervals split"
    rows = fitted(run, study(), *options.split())[0]["summary"]["features"]
    assert set(rows) == {"dose", "mass", "arm=high", "arm=low"}
    for name, effect in {"arm=high": 3, "arm=low": 1}.items():
        assert effect - 0.5 < rows[name]["lower"] < effect < rows[name]["upper"] < effect + 0.5
