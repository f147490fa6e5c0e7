"""`fit --save` and `predict`, against the same model fitted in Python."""

import json
import os
import pathlib
import pickle

import numpy as np
import pandas as pd
import pytest
from made_files import FIT, TARGET, VALUES, predicted, refused, study
from sklearn.datasets import dump_svmlight_file

import gpudca

SAMPLE = pathlib.Path(__file__).with_name("model_version_1.json")
SAVE = [*FIT, "--categorical", "site", "--tol", "1e-9", "--save", "m.json"]
GROUPS = [0, 1, 2, 2, 2, 3, 3, 4, 4, 4]
SETTINGS = {"alpha": 0.05, "standardize": True, "tol": 1e-9, "feature_groups": GROUPS}


def encoded(data):
    features = data[["dose", "mass", "arm", "sex", "site"]]
    return pd.get_dummies(features, columns=["arm", "sex", "site"], dtype=float).to_numpy()


def test_factors_and_gaps_go_through_fit_and_predict(run):
    data, new = study(), study(30, seed=1)
    data.loc[[3, 8], "mass"], data.loc[5, "arm"] = None, None
    data.to_csv("t.csv")
    assert run(*SAVE)[0] == 0
    model = gpudca.DCRegressor(**SETTINGS).fit(encoded(data.dropna()), data.dropna().y)
    expected = model.predict(encoded(new))
    shuffled = new.drop(columns="y").iloc[:, ::-1].rename(columns=str.upper).assign(remark="x")
    np.testing.assert_allclose(predicted(run, shuffled).prediction, expected)

    new.loc[2, "dose"], new.loc[7, "arm"], new.loc[11] = None, None, None
    found = predicted(run, new).prediction
    assert np.flatnonzero(found.isna()).tolist() == [2, 7, 11]
    np.testing.assert_allclose(found.dropna(), np.delete(expected, [2, 7, 11]))
    X, means = encoded(study(30, seed=1)), encoded(data.dropna()).mean(axis=0)
    X[2, 0], X[7, 2:5] = means[0], means[2:5]
    found = predicted(run, new, "--missing", "mean").prediction
    np.testing.assert_allclose(found[:11], model.predict(X[:11]))


@pytest.mark.parametrize(
    ("classes", "loss"),
    [(["no", "yes"], "logistic"), (["a", "b", "c"], "logistic"), ([1, 2, 3], "multinomial")],
)
def test_a_classifier_predicts_labels_and_probabilities(classes, loss, run):
    data, new = study(), study(30, seed=1)
    data["y"] = np.array(classes)[pd.qcut(data.y + data.mass / 5, len(classes), labels=False)]
    data.to_csv("t.csv", index=False)
    assert run(*SAVE, "--loss", loss, "--penalty", "l1")[0] == 0
    model = gpudca.DCClassifier("l1", loss=loss, **SETTINGS).fit(encoded(data), data.y)
    found = predicted(run, new)
    assert list(found) == ["prediction", *(f"probability_{label}" for label in classes)]
    assert found.prediction.tolist() == model.predict(encoded(new)).tolist()
    np.testing.assert_allclose(found.iloc[:, 1:], model.predict_proba(encoded(new)), atol=1e-7)


def test_rates_with_an_offset(run):
    data, rng = study(), np.random.default_rng(0)
    data["log_years"] = rng.uniform(-1, 1, 120)
    data["y"] = rng.poisson(np.exp(data.y / 4 + data.log_years))
    data.to_csv("t.csv", index=False)
    assert run(*SAVE, "--loss", "poisson", "--offset", "log_years")[0] == 0
    model = gpudca.DCRegressor(loss="poisson", **SETTINGS)
    expected = model.fit(encoded(data), data.y, offset=data.log_years).predict(
        encoded(data), data.log_years
    )
    np.testing.assert_allclose(predicted(run, data).prediction, expected, rtol=1e-6)


def test_survival(run):
    data, rng = study(), np.random.default_rng(0)
    data["y"], data["died"] = rng.exponential(np.exp(-data.y / 2)), rng.random(120) < 0.8
    data.to_csv("t.csv", index=False)
    code, out, _ = run(*SAVE, "--event", "died")
    assert (code, json.loads(out)["held_out"]["concordance"] > 0.7) == (0, True)
    model = gpudca.DCCox(**SETTINGS).fit(encoded(data), data[["y", "died"]].to_numpy(float))
    np.testing.assert_allclose(
        predicted(run, data).prediction, model.predict(encoded(data)), atol=1e-6
    )
    assert "Held-out concordance" in run("fit", "t.csv", "--target", "y", "--event", "died")[1]


def test_libsvm_rows_may_lack_the_last_features(run):
    dump_svmlight_file(VALUES, TARGET, "t.svm", zero_based=False)
    run("fit", "t.svm", *FIT[4:], "--save", "m.json")
    pathlib.Path("new.svm").write_text("0 1:2\n0 3:1000\n")
    model = gpudca.DCRegressor(alpha=0.05, standardize=True).fit(VALUES, TARGET)
    found = np.array(run("predict", "m.json", "new.svm")[1].split()[1:], float)
    np.testing.assert_allclose(found, model.predict([[2, 0, 0, 0], [0, 0, 1000, 0]]), atol=1e-4)


def test_the_sample_of_version_1_predicts_as_its_numbers_say(run):
    new = pd.DataFrame({"arm": ["LOW", "high"], "dose": [2.0, -1.0]})
    found = predicted(run, new, model=SAMPLE)
    odds = np.exp([0.5 * 2 - 1 + 0.25, 0.5 * -1 + 1 + 0.25])
    assert found.prediction.tolist() == ["yes", "yes"]
    np.testing.assert_allclose(found.probability_yes, odds / (1 + odds))
    assert len(predicted(run, new[:1], model=SAMPLE)) == 1


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("dose,x\n1,2\n", ["'arm' is not a column"]),
        ("dose,arm\n1,low\n2,medium\n", ["'arm'", "'medium'", "'high', 'low'"]),
        ("dose,arm\n1,low\n3,low\n2 mg,low\n", ["row 4, column 'dose'"]),
    ],
)
def test_a_table_that_does_not_fit_the_model_is_refused(content, words, run):
    pathlib.Path("new.csv").write_text(content)
    refused(run("predict", str(SAMPLE), "new.csv", "-o", "out.csv"), *words)
    assert not os.path.exists("out.csv")


def test_a_damaged_or_newer_model_gets_one_line(run):
    pathlib.Path("new.csv").write_text("dose,arm\n1,low\n")
    text, good = SAMPLE.read_text(), json.loads(SAMPLE.read_text())

    def outcome(content):
        pathlib.Path("m.json").write_bytes(content)
        return run("predict", "m.json", "new.csv")

    refused(outcome(json.dumps(good | {"version": 4}).encode()), "version 4", "newer")
    for content in (text[:200].encode(), b"", b"[" * 10**5, b"[]", pickle.dumps(good)):
        refused(outcome(content), "m.json is not a model file")
    for key in set(good) - {"fitted_with", "format"}:
        for wrong in (-1.5, [[]], {"a": None}, [float("nan")], True):
            refused(outcome(json.dumps(good | {key: wrong}).encode()), "m.json is damaged")
        refused(outcome(json.dumps({k: good[k] for k in good if k != key}).encode()), key)
