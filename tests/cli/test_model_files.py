"""Every field of every version's sample, damaged in turn."""

import functools
import json
import operator
import pathlib

import pytest
from made_files import refused

from gpudca._cli.model_file import SavedModel

SAMPLES = sorted(pathlib.Path(__file__).parent.glob("model_version_*.json"))
ABSENT = object()
#: No field holds any of these.
WRONG = [True, float("nan"), float("inf"), -(10**400), [[[]]], [None], {"a": None}]
#: These suit some fields.
DOUBTFUL = [ABSENT, None, "", "x", -1, 0.5, [], {}]


def paths(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            if key != "fitted_with":
                yield (*path, key)
                yield from paths(value[key], (*path, key))


def field(path):
    """An entry of a list goes by the list's name, unless it is a feature."""
    name = ".".join(key for key in path if isinstance(key, str))
    return name.replace("features", f"features[{path[1]}]") if path[1:] else name


def damage(sample, path, value):
    content = json.loads(sample.read_text())
    parent = functools.reduce(operator.getitem, path[:-1], content)
    if value is ABSENT:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    pathlib.Path("m.json").write_text(json.dumps(content))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_a_wrong_value_is_refused_by_the_name_of_its_field(sample, run):
    for path in paths(json.loads(sample.read_text())):
        for value in WRONG:
            damage(sample, path, value)
            with pytest.raises(ValueError, match=r"^m\.json is ") as caught:
                SavedModel.load(pathlib.Path("m.json"))
            assert f"'{field(path)}" in str(caught.value), (path, value)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_a_doubtful_value_predicts_or_is_refused_in_our_words(sample, run):
    pathlib.Path("new.csv").write_text(
        "dose,arm,cost,seen,site,days,status\n"
        "1,low,$5,1970-01-02,a,1 days,Dead\n2,high,$6,1970-01-03,a,2 days,Alive\n"
    )
    content = json.loads(sample.read_text())
    times = ["--times", "2"] * ("baseline" in content)
    ours = ("m.json is damaged: '", "'format'", "not a column of", "new.csv, row", "has none")
    for path in paths(content):
        for value in DOUBTFUL:
            damage(sample, path, value)
            code, out, err = run("predict", "m.json", "new.csv", *times)
            if code:
                assert any(words in err for words in ours), (path, value, err)
            else:
                assert (len(out.splitlines()), "nan" in out) == (3, False), (path, value)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("baseline", "steps", 3, 0), 2),
        (("features", 2, "levels", 1), "high"),
        (("features", 1, "unit"), "year"),
        (("reading", "decimal"), ABSENT),
        (("roles", "strata"), ABSENT),
    ],
)
def test_a_value_at_odds_with_the_rest_is_refused(path, value, run):
    damage(SAMPLES[1], path, value)
    refused(run("predict", "m.json", "new.csv"), f"m.json is damaged: '{field(path)}'")
