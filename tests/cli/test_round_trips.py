"""`predict` takes the file that `fit` took."""

import numpy as np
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
