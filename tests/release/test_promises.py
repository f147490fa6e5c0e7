"""Programs and pickles made for a release keep working. Each release has a folder beside this."""

import functools
import json
import pathlib
import pickle
import warnings

import numpy as np
import pytest
import surface
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import gpudca

RELEASES = sorted(path.parent for path in pathlib.Path(__file__).parent.glob("*/objects.pickle"))


def recorded(part):
    return [
        pytest.param(release, key, value, id=f"{release.name} {key}")
        for release in RELEASES
        if (release / f"{part}.json").exists()
        for key, value in json.loads((release / f"{part}.json").read_text()).items()
    ]


@functools.cache
def stored(release):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # scikit-learn's, of its own
        return pickle.loads((release / "objects.pickle").read_bytes())


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def test_names_signatures_and_defaults():
    today = surface.signatures()
    for _, name, promised in (case.values for case in recorded("signatures")):
        assert name in today
        if promised is None:
            continue
        assert positional(today[name])[: len(positional(promised))] == positional(promised), name
        assert all(parameter in today[name] for parameter in promised), name
        added = [parameter for parameter in today[name] if parameter not in promised]
        assert all(d != surface.REQUIRED or "VAR" in kind for _, kind, d in added), name


def test_flags():
    today = surface.flags()
    promises = {name: promised for _, name, promised in (c.values for c in recorded("flags"))}
    for name, promised in promises.items():
        found = today[name]
        assert (found["nargs"], found["default"]) == (promised["nargs"], promised["default"]), name
        assert promised["required"] or not found["required"], name
        assert not found["choices"] or set(promised["choices"]) <= set(found["choices"]), name
    commands = {name.split()[0] for name in promises}
    for name in today.keys() - promises.keys():
        assert name.split()[0] not in commands or not today[name]["required"], name


@pytest.mark.parametrize(("release", "command", "promised"), recorded("commands"))
def test_exit_codes_and_json_keys(release, command, promised, tmp_path):
    found = surface.run(command, tmp_path)
    assert found["exit_code"] == promised["exit_code"]
    assert set(promised["keys"]) <= set(found["keys"])


@pytest.mark.parametrize(("release", "name", "promised"), recorded("answers"))
def test_a_pickle_loads_and_gives_the_same_answers(release, name, promised):
    for found, expected in zip(surface.answers(stored(release)[name]), promised, strict=True):
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
        else:
            assert found == expected


@pytest.mark.parametrize(("release", "name", "promised"), recorded("models"))
def test_a_saved_model_predicts_the_same(release, name, promised, tmp_path):
    found = surface.predictions(name, promised["file"], tmp_path)
    np.testing.assert_allclose(found, promised["predictions"], rtol=1e-9)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_estimator_can_be_cloned_and_fitted_again(release):
    A, b = surface.problem()
    for name in ("DCRegressor", "DCRegressorCV"):
        model = stored(release)[name]
        np.testing.assert_allclose(clone(model).fit(A, b).coef_, model.coef_, atol=1e-3)
    model = stored(release)["DCClassifierCV"]
    np.testing.assert_allclose(clone(model).fit(A, b > 0).coef_, model.coef_, atol=1e-2)


def test_errors_keep_their_bases():
    assert issubclass(gpudca.DeviceError, RuntimeError)
    assert issubclass(gpudca.ConvergenceWarning, UserWarning)
