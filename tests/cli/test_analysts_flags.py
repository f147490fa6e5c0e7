"""Weights, covariates, strata, summaries and the rest, against the same models fitted in Python."""

import json
import pathlib
import struct

import numpy as np
import pandas as pd
import pytest
import scipy.io
from made_files import FIT, SOLVE, A, b, fitted, predicted, refused, save, study
from sklearn.metrics import mean_poisson_deviance, r2_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_predict

import gpudca
from gpudca._arrays import memory
from gpudca._cli import features

DATA = study()[["dose", "mass", "y"]]
X, TIGHT = DATA[["dose", "mass"]], {"standardize": True, "tol": 1e-9}
SAMPLE = pathlib.Path(__file__).with_name("model_version_3.json")


def test_weights_covariates_and_the_elastic_net_with_a_summary(run):
    weights = np.arange(120) % 4
    options = "--weights w --unpenalised mass --l1-ratio 0.5 --summary --tol 1e-9"
    summary, _ = fitted(run, DATA.assign(w=weights), *options.split())
    model = gpudca.DCRegressor(alpha=0.05, penalty_weights=[1, 0], l1_ratio=0.5, **TIGHT)
    expected = gpudca.summary(model.fit(X, DATA.y, weights), X, DATA.y, sample_weight=weights)
    for title in ("coef", "se", "p_values"):
        found = [row[title] for row in summary["summary"]["features"].values()]
        np.testing.assert_allclose(found, getattr(expected, title), 1e-6)
    save(DATA.assign(w=weights - 1), "t.csv")
    refused(run(*FIT, "--weights", "w"), "t.csv, row 2, column 'w'", "negative")


def test_a_summary_beside_factors(run):
    save(study(), "t.csv")
    code, out, err = run(*FIT[:-1], "--summary", "--unpenalised", "sex")
    names = [line.split()[0] for line in out.partition("local_fdr\n")[2].splitlines()]
    assert (code, names[0], "sex=M" in names, "arm=low" in names) == (0, "dose", True, False)
    assert "leaves out the factors" in err
    refused(run(*FIT, "--summary", "--penalty", "l1-l2"), "--summary covers")


def test_grouped_folds(run):
    groups = [f"P{k % 9}" for k in range(120)]
    save(DATA.assign(patient=groups), "t.csv")
    summary = json.loads(run(*FIT[:4], "--json", "--fold-groups", "patient")[1])
    model = gpudca.DCRegressor(alpha=summary["alpha"], standardize=True)
    folds = GroupKFold(5, shuffle=True, random_state=1)
    r2 = r2_score(DATA.y, cross_val_predict(model, X, DATA.y, groups=groups, cv=folds))
    assert (summary["columns"], summary["held_out"]["r2"]) == (["dose", "mass"], pytest.approx(r2))
    refused(run(*FIT[:4], "--fold-groups", "patient", "--cv", "10"), "t.csv", "9 groups")


def test_poisson_fits_are_scored_by_deviance(run):
    counts = np.random.default_rng(0).poisson(np.exp(DATA.y / 4))
    model = gpudca.DCRegressor(alpha=0.05, loss="poisson", standardize=True)
    found = cross_val_predict(model, X, counts, cv=KFold(5, shuffle=True, random_state=1))
    scores = fitted(run, DATA.assign(y=counts), "--loss", "poisson")[0]["held_out"]
    assert scores["deviance"] == pytest.approx(mean_poisson_deviance(counts, found))
    assert "mean deviance" in run(*FIT[:-1], "--loss", "poisson")[1]


def survival_table():
    rng = np.random.default_rng(0)
    stop = rng.exponential(100 * np.exp(-DATA.dose / 2))
    roles = {"entry": stop * rng.random(120) ** 3, "died": rng.random(120) < 0.8}
    return DATA.assign(y=stop, site=rng.choice(["a", "b"], 120), **roles)


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), ("Alive", "Dead")])
def test_survival_with_starts_and_strata(codes, run):
    data, options = survival_table(), "--event died --start entry --strata site --tol 1e-9"
    y = data[["entry", "y", "died"]]
    model = gpudca.DCCox(alpha=0.05, **TIGHT).fit(X, y, strata=data.site)
    data["died"] = np.array(codes)[1 * data.died]
    assert ("as an event" in fitted(run, data, *options.split())[1]) == (codes != (0, 1))
    found = predicted(run, data, "--times", "1", "7.5")[["survival_1", "survival_7.5"]]
    np.testing.assert_allclose(found, model.predict_survival_function(X, [1, 7.5], data.site), 1e-6)
    score = json.loads(run("predict", "m.json", "t.csv", "-o", "o.csv", "--json")[1])["score"]
    assert score == pytest.approx({"rows": 120, "concordance": model.score(X, y, strata=data.site)})
    found = predicted(run, data[:2].assign(site=["a", "z"]), "--times", "1", "--unseen", "empty")
    assert found.survival_1.isna().tolist() == [False, True]


def test_survival_tables_that_are_refused(run):
    save(survival_table().assign(died=[0, 1, 2] * 40, late=9e9, one=1), "t.csv")
    refused(run(*FIT, "--event", "died"), "t.csv, column 'died'", "--event died=VALUE")
    refused(run(*FIT, "--event", "one", "--start", "late"), "row 2, column 'late'", "not before")
    refused(run(*FIT, "--strata", "site"), "--event")
    fitted(run, DATA)
    refused(run("predict", "m.json", "t.csv", "--times", "1"), "m.json has none")


@pytest.mark.parametrize("sample", [SAMPLE.with_name("model_version_2.json"), SAMPLE])
def test_the_later_samples_predict_as_their_numbers_say(sample, run):
    new = pd.DataFrame({"cost": ["$2,000", "-9"], "seen": "1970-01-11", "site": ["b", "a"]})
    found = predicted(run, new, "--times", "4", model=sample)
    np.testing.assert_allclose(found.prediction, [2 - 1, 0.5 - 1])
    np.testing.assert_allclose(found.survival_4, np.exp(-np.exp([1 - 3, -0.5 - 1])))


def test_a_saved_model_has_the_keys_of_the_newest_sample(run):
    fitted(run, survival_table(), "--event", "died", "--strata", "site")
    saved, sample = (json.loads(path.read_text()) for path in (pathlib.Path("m.json"), SAMPLE))
    for part in (
        lambda m: m,
        lambda m: m["features"][0],
        lambda m: m["reading"],
        lambda m: m["baseline"],
    ):
        assert list(part(saved)) == list(part(sample))


def test_version_1_matches_numbered_levels_by_value(run):
    model = json.loads(SAMPLE.with_name("model_version_1.json").read_text())
    next(f for f in model["features"] if f["levels"])["levels"] = ["1", "2.5"]
    pathlib.Path("m.json").write_text(json.dumps(model))
    found = predicted(run, pd.DataFrame({"dose": 1, "arm": ["1", "01", "2.5", "2.50"]}))
    assert found.probability_yes[::2].tolist() == found.probability_yes[1::2].tolist()


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_own_codes_for_a_gap_go_with_the_model(name, run):
    data = study()
    data.loc[3, "dose"], data.loc[4, "arm"], data.loc[5, "site"] = -999, "Unknown", -999
    summary, _ = fitted(run, data, "--na", "-999", "unknown", "--categorical", "site", name=name)
    assert summary["dropped_rows"] == 3
    data.loc[6, "dose"] = 77
    assert np.flatnonzero(predicted(run, data, "--na", "77").prediction.isna()).tolist() == [
        3,
        4,
        5,
        6,
    ]


def test_identifiers_unseen_levels_and_the_score(run):
    fitted(run, study())
    new = study(20, 1).assign(id=[f"{k:03}" for k in range(19)] + ["NA"])
    new.loc[2, "arm"], new.loc[5, "y"] = "new", None
    found = predicted(run, new, "--keep", "id", "arm", "--unseen", "empty")
    assert pd.read_csv("out.csv", dtype=str, keep_default_na=False).id.tolist() == new.id.tolist()
    assert (list(found), np.flatnonzero(found.prediction.isna()).tolist()) == (
        ["id", "arm", "prediction"],
        [2],
    )
    r2 = r2_score(new.y.drop([2, 5]), found.prediction.drop([2, 5]))
    assert (
        f"On 18 rows of new.csv: R² {r2:.3f}"
        in run("predict", "m.json", "new.csv", "--unseen", "empty")[2]
    )
    filled = predicted(run, new, "--unseen", "mean").prediction[2]
    assert filled == predicted(run, new.replace("new", None), "--missing", "mean").prediction[2]
    assert predicted(run, new.drop(2).assign(y="pending")).prediction.notna().all()


def test_a_flag_that_takes_names_gives_back_the_files(run):
    save(study(), "t.csv")
    code, out, _ = run("fit", "--ignore", "mass", "sex", "t.csv", *FIT[2:], "--save", "m.json")
    assert (code, json.loads(out)["columns"]) == (0, ["dose", "arm", "site"])
    expected = run("predict", "m.json", "t.csv", "--keep", "sex")
    assert run("predict", "--keep", "sex", "m.json", "t.csv") == expected
    assert run("predict", "m.json", "--keep", "sex", "t.csv") == expected


def test_many_levels_stay_sparse(run, monkeypatch):
    rng = np.random.default_rng(0)
    levels = rng.integers(300, size=1500)
    data = pd.DataFrame(
        {"a": rng.random(1500), "f": [f"L{k}" for k in levels], "b": rng.random(1500)}
    )
    data = data.assign(y=5 * data.b + levels % 7).mask(np.eye(1500, 4, dtype=bool))
    options = ["--missing", "mean", "--tol", "1e-8", "--penalty", "l1", "--cv", "2"]
    with monkeypatch.context() as patch:
        patch.setattr(memory, "free_bytes", lambda place: 3 * 10**6)  # it is 3.6 MB in full
        sparse = fitted(run, data, *options)[0]["models"][0]["coefficients"]
    monkeypatch.setattr(features, "_SMALL", np.inf)
    dense = fitted(run, data, *options)[0]["models"][0]["coefficients"]
    assert (len(sparse) > 290, sparse) == (True, pytest.approx(dense, abs=1e-5))


def test_hashed_libsvm_indices_take_no_room(run):
    rows = [f"{k / 2} 1:1 {2**30 + k}:0.01 {2**31 - 2}:{k}\n" for k in range(20)]
    pathlib.Path("t.svm").write_text("".join(rows))
    assert run("fit", "t.svm", "--alpha", "0.3", "--save", "m.json")[0] == 0
    assert pathlib.Path("m.json").stat().st_size < 1000
    pathlib.Path("new.svm").write_text(f"0 7:1 {2**31 - 2}:4 {2**31 - 1}:9\n")
    assert predicted(run, None, name="new.svm").prediction[0] == pytest.approx(2, abs=1e-2)
    pathlib.Path("new.svm").write_text("0 0:1\n")
    refused(run("predict", "m.json", "new.svm"), "counts its features from 0")


def test_a_result_that_cannot_be_saved_is_still_shown(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    save(DATA, "t.csv")
    pathlib.Path("m.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    refused(outcome := run(*FIT, "--save", "m.json"), "m.json cannot be written", "No space")
    assert (json.loads(outcome[1])["selected"][0], json.loads(outcome[1])["exit_code"]) == (
        "dose",
        2,
    )
    assert pathlib.Path("m.json").read_text() == "old"


def test_advice_on_memory_is_for_this_command(run):
    pathlib.Path("A.mtx").write_text(
        "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n"
    )
    refused(outcome := run("solve", "A.mtx", "A.mtx", *SOLVE), "A.mtx", "Use a sparse format")
    assert "gpudca.distributed" not in outcome[2]


def test_a_matlab_object_beside_the_problem_is_passed_over(run):
    def element(kind, *parts):
        data = b"".join(parts)
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    flags, shape = element(6, struct.pack("<II", 13, 0)), element(5, struct.pack("<ii", 1, 1))
    reference = element(14, flags, shape, element(1), element(6, bytes(4)))
    names = (element(1, name) for name in (b"note", b"MCOS", b"string"))
    scipy.io.savemat("p.mat", {"A": A, "b": b})
    plain = pathlib.Path("p.mat").read_bytes()
    opaque = element(14, element(6, struct.pack("<II", 17, 0)), *names, reference)
    pathlib.Path("p.mat").write_bytes(plain[:128] + opaque + plain[128:] + opaque)
    assert run("solve", "p.mat", *SOLVE)[0] == 0


def test_the_held_out_concordance_does_not_depend_on_a_columns_origin(run):
    data = survival_table()
    near, far = (
        fitted(run, data.assign(dose=data.dose + origin), "--event", "died")[0]["held_out"]
        for origin in (0, 2000)
    )
    assert near["concordance"] > 0.7
    assert far == pytest.approx(near, abs=1e-3)


@pytest.mark.parametrize(
    ("column", "values", "word"),
    [
        ("status", [0, 1, 2], "status=2"),
        ("status", [1.0, 1.0, 0.0], "status=0"),
        ("status", [True, True, False], "status=FALSE"),
        ("status", ["alive", "moved", "Relapse"], "Status=relapse"),
        ("status", ["a", "b", "grade>=3"], "status=grade>=3"),
        ("dose=lethal", [0, 0, 1], "dose=lethal"),
        ("dose=lethal", ["a", "b", "c"], "dose=lethal=c"),
    ],
)
@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_an_event_is_named_by_its_value(column, values, word, name, run):
    data = survival_table()
    y = data[["y", "died"]][1:]
    model = gpudca.DCCox(alpha=0.05, **TIGHT).fit(X[1:], y)
    cells = np.array(values, object)[np.where(data.died, 2, np.arange(120) % 2)]
    data = data[["dose", "mass", "y"]].assign(**{column: [None, *cells[1:]]})
    summary, _ = fitted(run, data, "--event", word, "--tol", "1e-9", name=name)
    assert summary["models"][0]["coefficients"]["dose"] == pytest.approx(model.coef_[0])
    score = json.loads(run("predict", "m.json", name, "-o", "o.csv", "--json")[1])["score"]
    assert score == pytest.approx({"rows": 119, "concordance": model.score(X[1:], y)})


def test_an_event_that_the_table_lacks_is_refused(run):
    save(survival_table(), "t.csv")
    refused(run(*FIT, "--event", "site=c"), "no row of t.csv has 'c'", "'a', 'b'")
    refused(run(*FIT, "--event", "site="), "no row of t.csv has ''")
    refused(run(*FIT, "--event", "sight=a"), "--event 'sight' is not a column")


@pytest.mark.parametrize("task", ["regression", "classification", "survival"])
def test_the_automatic_penalty_is_that_of_python_and_its_model_predicts(task, run):
    data, options, folds = DATA, [], StratifiedKFold(5, shuffle=True, random_state=0)
    if task == "regression":
        model = gpudca.DCRegressorCV("auto").fit(X, data.y)
    elif task == "classification":
        data = DATA.assign(y=1 * (DATA.y > 7))
        model = gpudca.DCClassifierCV("auto", cv=folds).fit(X, data.y)
    else:
        data, options = survival_table()[[*DATA, "died"]], ["--event", "died"]
        model = gpudca.DCCoxCV("auto", cv=folds).fit(X, data[["y", "died"]])
    save(data, "t.csv")
    command = [*FIT[:4], "--penalty", "auto", *options]
    summary = json.loads(run(*command, "--json", "--save", "m.json")[1])
    assert (summary["penalty"], float(summary["gamma"])) == ("auto", pytest.approx(model.gamma_))
    assert summary["alpha"] == pytest.approx(model.alpha_)
    assert summary["held_out"]["folds"] == 5
    np.testing.assert_allclose(predicted(run, data).prediction, model.predict(X), 1e-6)
    assert f"auto chose {'l1' if model.gamma_ == np.inf else 'mcp'}, " in run(*command)[1]


@pytest.mark.parametrize("other", ["--alpha=1", "--gamma=3", "--gamma=auto", "--no-standardize"])
def test_the_automatic_penalty_refuses_what_it_sets_itself(other, run):
    outcome = run(*FIT[:4], "--penalty", "auto", other)
    refused(outcome, "--penalty auto", f"leave {other.partition('=')[0]} out")


@pytest.mark.parametrize("intervals", ["debiased", "split"])
def test_intervals_are_those_of_python_with_the_groups_and_the_seed(intervals, run):
    groups = [f"P{k % 30}" for k in range(120)]
    options = f"--intervals {intervals} --fold-groups patient --seed 3 --tol 1e-9"
    found = fitted(run, DATA.assign(patient=groups), *options.split())[0]["summary"]
    model = gpudca.DCRegressor(alpha=0.05, **TIGHT).fit(X, DATA.y)
    expected = gpudca.summary(model, X, DATA.y, intervals=intervals, groups=groups, random_state=3)
    assert (found["intervals"], found["sandwich"]) == (intervals, True)
    for title in ("estimate", "se", "upper"):
        values = [row[title] for row in found["features"].values()]
        np.testing.assert_allclose(values, getattr(expected, title), 1e-6)


def test_the_quick_summary_names_the_flag_for_split_intervals(run):
    save(DATA, "t.csv")
    assert "--intervals split covers better" in run(*FIT[:-1], "--summary")[1]
    refused(run(*FIT, "--intervals", "split", "--loss", "huber"), "--summary covers")


def test_the_warning_of_unequal_scales_names_a_flag(run):
    save(DATA.assign(mass=1000 * DATA.mass), "t.csv")
    err = run(*FIT[:4], "--no-standardize")[2]
    assert ("unequal scales" in err, "--standardize" in err, "'auto'" in err) == (True, True, False)
