"""Cross-validation goes far enough, on sound folds, and can choose the penalty's shape."""

import numpy as np
import pytest
import sklearn
from reference import small_problem
from sklearn import datasets, model_selection
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpudca
from gpudca import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV
from gpudca._kernels.cpu import records
from gpudca._penalties import PENALTIES
from gpudca._solvers.newton.steps import Newton

RNG = np.random.default_rng(0)
X, NOISE = RNG.standard_normal((300, 6)), RNG.standard_normal(300)


@pytest.mark.parametrize("penalty", ["mcp", "l1"])
@pytest.mark.parametrize("first", [0.3, 0.0])
@pytest.mark.filterwarnings("ignore:.*Scale then decides")
def test_the_grid_goes_on_until_columns_in_small_units_enter(first, penalty):
    y, scaled = X @ [first, 1, 1, 1, 0, 0] + 0.1 * NOISE, X * [1e5, 1, 1, 1, 1, 1]
    model = DCRegressorCV(penalty).fit(scaled, y)
    assert model.score(scaled, y) > 0.99
    np.testing.assert_allclose(np.diff(np.log(model.alphas_)), np.log(1e-3) / 49)
    with pytest.warns(gpudca.ConvergenceWarning, match="standardize=True"):
        DCRegressorCV(penalty, min_ratio=1e-3).fit(scaled, y)


def test_the_grid_goes_on_while_the_loss_falls():
    y = X @ [1e4, 1, 0, 0, 0, 0] + 0.1 * NOISE
    assert DCRegressorCV("l1").fit(X, y).coef_[1] == pytest.approx(1, abs=0.05)
    with pytest.warns(gpudca.ConvergenceWarning, match=r"still falling.*add smaller alphas"):
        DCRegressorCV("l1", alphas=[1000, 100, 10]).fit(X, y)


def test_a_training_fold_that_lacks_a_class():
    y = np.repeat(["ant", "bee", "cat"], 100)
    shifted, folds = X + 3 * np.eye(6)[np.arange(300) // 100], model_selection.KFold
    with pytest.warns(gpudca.ConvergenceWarning, match=r"'ant', 'bee', 'cat'.*StratifiedKFold"):
        DCClassifierCV("l1", cv=folds(3), alphas=5, min_ratio=0.5).fit(shifted, y)
    with pytest.raises(ValueError, match=r"class 'ant', 'bee'.*StratifiedKFold"):
        DCClassifierCV("l1", cv=folds(2)).fit(shifted[:200], y[:200])


class OwnPoisson(gpudca.Loss):
    def value(self, z, b):
        return np.exp(z) - b * z + 7 * b**2

    def derivative(self, z, b):
        return np.exp(z) - b


@pytest.mark.parametrize("loss", ["poisson", OwnPoisson()])
def test_the_one_standard_error_rule_ignores_what_no_model_changes(loss):
    y = np.random.default_rng(0).poisson(np.exp(3 + X[:, :3] @ [0.5, -0.4, 0.3]))
    model = DCRegressorCV("l1", loss=loss, alphas=12, rule="1se").fit(X, y)
    deviances = np.array(
        [
            -model_selection.cross_val_score(
                DCRegressor("l1", alpha=alpha, loss="poisson"),
                X,
                y,
                scoring="neg_mean_poisson_deviance",
            )
            for alpha in model.alphas_
        ]
    )
    mean = deviances.mean(axis=1)
    within = mean <= mean.min() + deviances[mean.argmin()].std(ddof=1) / np.sqrt(5)
    assert model.alpha_ == model.alphas_[within].max()
    assert model.coef_[:3].all()


def test_huber_in_large_units_takes_few_more_newton_steps(monkeypatch):
    steps, step = [], Newton._step
    monkeypatch.setattr(Newton, "_step", lambda *given: steps.append(1) or step(*given))
    monkeypatch.setattr(records, "run", lambda method, *given, **_: method(*given) or True)
    y, counts = X @ [1, -2, 1.5, 1, 0, 0] + 0.3 * NOISE, []
    for factor in (1, 6e4):
        DCRegressorCV(loss="huber", standardize=True, alphas=20, cv=3).fit(X, factor * y)
        counts.append(len(steps) - sum(counts))
    assert counts[1] < 4 * counts[0]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_best_shape_is_chosen_and_can_be_used_again(penalty):
    A, b = small_problem(80, 30)
    model = DCRegressorCV(penalty, gamma="auto", alphas=10, min_ratio=1e-3).fit(A, b)
    again = DCRegressorCV(penalty, gamma=model.gamma_, alphas=model.alphas_).fit(A, b)
    np.testing.assert_allclose(again.coef_, model.coef_, atol=1e-6)
    lasso = DCRegressorCV("l1", alphas=10, min_ratio=1e-3).fit(A, b)
    assert model.cv_losses_.mean(axis=1).min() <= 1.01 * lasso.cv_losses_.mean(axis=1).min()


@pytest.mark.filterwarnings("ignore:.*separation")
def test_the_grid_of_shapes_predicts_wine_better_than_the_default_shape():
    A, y = datasets.load_wine(return_X_y=True)
    fits = [DCClassifierCV(gamma=g, standardize=True, alphas=15).fit(A, y) for g in ("auto", 3)]
    assert fits[0].gamma_ > 12
    assert fits[0].cv_losses_.mean(axis=1).min() < 0.7 * fits[1].cv_losses_.mean(axis=1).min()
    with pytest.raises(ValueError, match="use DCClassifierCV"):
        DCClassifier(gamma="auto").fit(A, y)


def test_groups_reach_the_splitter_inside_a_pipeline():
    y, groups = X[:, 0] + NOISE, np.arange(300) % 7
    model = DCRegressorCV("l1", alphas=5, cv=model_selection.GroupKFold(3))
    expected = model.fit(StandardScaler().fit_transform(X), y, groups=groups).cv_losses_
    with sklearn.config_context(enable_metadata_routing=True):
        for last in (sklearn.clone(model), sklearn.clone(model).set_fit_request(groups=True)):
            piped = make_pipeline(StandardScaler(), last).fit(X, y, groups=groups)
            np.testing.assert_allclose(piped[-1].cv_losses_, expected)
        outer = {"cv": model_selection.GroupKFold(2), "params": {"groups": groups}}
        for inner in (model, DCRegressorCV(alphas=5)):
            assert model_selection.cross_val_score(inner, X, y, **outer).min() > 0.3


def test_select_from_model_keeps_what_was_selected():
    y = X @ [10, 0.5, 0, 0, 0, 0] + 0.1 * NOISE
    selector = SelectFromModel(DCRegressor(alpha=0.05), threshold=1e-5).fit(X, y)
    assert selector.get_support(indices=True).tolist() == [0, 1]
