"""`predict` takes the file that `fit` took."""

import numpy as np
import pandas as pd
import pytest
from made_files import fitted, predicted, refused, save, study


def empty_rows(found):
    return np.flatnonzero(found.isna()).tolist()


@pytest.mark.parametrize("lacking", ["dose", "mass", "y", "w"])
def test_a_level_of_dropped_rows_alone_gets_empty_cells(lacking, run):
    data = study().assign(w=1.0)
    data.loc[7, ["arm", lacking]] = "rare", None
    summary, _ = fitted(run, data, "--weights", "w")
    assert summary["factors"]["arm"] == ["high", "low", "placebo"]
    assert empty_rows(predicted(run, data).prediction) == [7]
    save(data.replace("rare", "new"), "new.csv")
    refused(run("predict", "m.json", "new.csv"), "'new' is a level that the model has not seen")


def test_a_stratum_of_dropped_rows_alone_has_no_survival(run):
    data = study().assign(y=lambda d: np.exp(-d.y), died=1.0)
    data.loc[7, ["site", "died"]] = 40, None
    fitted(run, data, "--event", "died", "--strata", "site")
    assert empty_rows(predicted(run, data, "--times", "1").survival_1) == [7]


def test_a_class_of_dropped_rows_alone_leaves_the_score(run):
    data = study().assign(y=lambda d: np.where(d.y > 7, "ill", "well"))
    data.loc[7, ["y", "dose"]] = "unsure", None
    fitted(run, data)
    assert "On 119 rows of t.csv: accuracy" in run("predict", "m.json", "t.csv")[2]


@pytest.mark.parametrize("role", ["unused factor", "class", "stratum"])
def test_a_last_row_whose_total_is_a_level_is_data(role, run):
    data = study()[["sex", "dose", "y"]].replace("M", "Total")
    data.loc[119, "sex"] = "Total"
    options = {
        "unused factor": ["--alpha", "0.5"],
        "class": ["--target", "sex", "--alpha", "0.001"],
        "stratum": ["--event", "died", "--strata", "sex"],
    }[role]
    summary, _ = fitted(run, data.assign(y=abs(data.y), died=1), *options)
    assert (summary["rows"], "sex" in summary["selected"]) == (120, False)
    data.loc[118, "sex"] = "F"
    assert predicted(run, None, name="t.csv").prediction.notna().sum() == 120
    save(data[118:], "new.csv")
    code, out, err = run("predict", "m.json", "new.csv")
    assert (code, len(out.split()), "Total" in err) == (0, 3, False)


def test_a_last_row_named_total_is_predicted_with_a_note(run):
    data = study()[["dose", "y"]].assign(firm=[*(f"F{k}" for k in range(119)), "Total"])
    fitted(run, data[["firm", "dose", "y"]], "--skip-footer", "0")
    code, out, err = run("predict", "m.json", "t.csv")
    assert (code, "row 121: it says 'Total'" in err) == (0, True)
    assert float(out.split()[120]) == predicted(run, data[["dose"]]).prediction[119]


@pytest.mark.parametrize("missing", ["refuse", "mean"])
def test_a_total_with_no_label_gets_empty_cells(missing, run):
    data = study()[["arm", "dose", "mass", "y"]]
    data = pd.concat([data, data.sum(numeric_only=True).to_frame().T])
    assert fitted(run, data, "--missing", missing)[0]["rows"] == 120
    assert empty_rows(predicted(run, data).prediction) == [120]


def test_codes_that_lost_their_decimal_zero_are_found_again(run):
    data = pd.DataFrame({"site": ["01.0", "1.0", "2.0"] * 10, "y": [1.0, 4.0, 9.0] * 10})
    fitted(run, data, "--categorical", "site", "--tol", "1e-9")
    np.testing.assert_allclose(predicted(run, data).prediction, data.y, 1e-6)
