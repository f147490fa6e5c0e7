"""What a release promises, read from whichever gpudca is imported.

To record a release, put its checkout first on PYTHONPATH and run `python surface.py FOLDER`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pathlib
import pickle
import re
import sys
import warnings

import numpy as np

import gpudca
from gpudca._cli import _parser, main

#: Any other default is compared by its repr.
REQUIRED = "required"
COMMANDS = [
    "solve p.npz --lam 0.1 --json",
    "solve p.npz --lam 0.1 --penalty mcp --gamma 4 --fit-intercept --positive -o x.npz --json",
    "solve p.npz --lam 1e-4 --method pdca --max-iter 2 --json",
    "solve p.npz --lam -1 --json",
    "solve absent.npz --lam 0.1 --json",
    "solve p.npz --lam 0.1 --device cuda:99 --json",
    "fit t.csv --target y --ignore label --alpha 0.01 -o c.csv --json",
    "fit t.csv --target y --ignore label --cv 3 --rule 1se --json",
    "fit t.csv --target label --ignore y --penalty l1 --alpha 0.05 --json",
    "fit t.csv --target absent --json",
    "solve p.npz --noise 0.5 --json",
    "fit t.csv --target y --ignore label --gamma auto --cv 3 --save m.json --json",
    "fit t.csv --target y --ignore label --alpha 0.01 --save m.json"
    " && predict m.json t.csv -o p.csv --json",
    "predict absent.json t.csv --json",
    "fit t.csv --target y --ignore label --alpha 0.01 --l1-ratio 0.5 --unpenalised p --json",
    "fit t.csv --target y --ignore label --cv 3 --summary --json",
    "fit s.csv --target days --event died --strata site --alpha 0.02 --save m.json --json",
    "fit s.csv --target days --event died --alpha 0.02 --save m.json"
    " && predict m.json s.csv --times 1 2 --keep site -o p.csv --json",
    "doctor --json",
    "demo --json",
]
#: The saved models of a release: how each is fitted, and the table that it then predicts.
MODELS = {
    "regression": ("t.csv --target y --ignore label --alpha 0.01 --loss huber", "t.csv"),
    "classification": ("t.csv --target label --ignore y --penalty l1 --alpha 0.05", "t.csv"),
    "survival": ("s.csv --target days --event died --strata site --alpha 0.02", "s.csv --times 1"),
}


def problem():
    """Made without a random generator, whose stream may change."""
    rows, columns = np.arange(1, 41)[:, None], np.arange(1, 7)
    A = np.sin(rows * columns**1.5 + columns) / 4
    return A, A @ [3, 0, -2, 0, 0, 1.5] + 0.05 * np.cos(7 * rows[:, 0])


def _parameters(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def _members(cls):
    """Those that gpudca defines: scikit-learn's belong to scikit-learn."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("gpudca")]
    names = {name for base in own for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not re.match(r"_|set_\w+_request", name))


def signatures():
    """Dotted name → its parameters, or None for what is not called."""
    found = {"__version__": None}
    for name in ("autograd", "distributed"):
        module = getattr(gpudca, name)
        found |= {f"{name}.{own}": _parameters(getattr(module, own)) for own in module.__all__}
    for name in gpudca.__all__:
        value = getattr(gpudca, name)
        is_error = inspect.isclass(value) and issubclass(value, BaseException)
        found[name] = None if is_error else _parameters(value)
        for member in _members(value) if inspect.isclass(value) else []:
            method = getattr(value, member, None)
            found[f"{name}.{member}"] = _parameters(method) if inspect.isfunction(method) else None
    return found


def flags():
    """ "command flag" → what it takes."""
    found = {}
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def _keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in _keys(item, prefix + "[]")}
    if not isinstance(value, dict):
        return set()
    own = {f"{prefix}.{key}" for key in value}
    return own.union(*(_keys(item, f"{prefix}.{key}") for key, item in value.items()))


def _write_tables():
    A, b = problem()
    np.savez("p.npz", A=A, b=b)
    tables = {
        "t.csv": (np.c_[A, b, b > 0], "p,q,r,s,t,u,y,label"),
        "s.csv": (np.c_[A, survival(), np.arange(len(b)) % 2], "p,q,r,s,t,u,days,died,site"),
    }
    for name, (table, header) in tables.items():
        np.savetxt(name, table, delimiter=",", header=header, comments="")


def run(command, folder):
    """The exit code, and the path of every JSON key, of the last of the commands."""
    with contextlib.chdir(folder):
        _write_tables()
        for one in command.split(" && "):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                code = main(one.split())
    return {"exit_code": code, "keys": sorted(_keys(json.loads(output.getvalue())))}


def predictions(name, model_text, folder):
    """The rows that `gpudca predict` writes, for one of the `MODELS`."""
    (folder / "m.json").write_text(model_text)
    assert run(f"predict m.json {MODELS[name][1]} -o p.csv --json", folder)["exit_code"] == 0
    return np.loadtxt(folder / "p.csv", delimiter=",", skiprows=1).tolist()


def _saved_model(name, folder):
    run(f"fit {MODELS[name][0]} --save m.json --json", folder)
    text = (folder / "m.json").read_text()
    return {"file": text, "predictions": predictions(name, text, folder)}


def survival():
    _, b = problem()
    return np.c_[np.round(np.exp(np.sin(np.arange(40)) - b), 1), np.arange(40) % 4 > 0]


def objects():
    """One or more of each public class."""
    (A, b), extras = problem(), {"weights": [0, 1, 2, 1, 1, 0.5], "positive": True}
    shapes = {"L1": (), "L1MinusL2": (), "LogSum": (0.7,), "MCP": (2.5,), "SCAD": (4.0,)}
    shapes |= {"TransformedL1": (1.3,), "CappedL1": (0.6,), "TrimmedL1": (2,)}
    found = {name: getattr(gpudca, name)(0.2, *shape) for name, shape in shapes.items()}
    for name, shape in shapes.items():
        found[f"weighted {name}"] = getattr(gpudca, name)(0.2, *shape, **extras)
    result = gpudca.solve(A, b, gpudca.MCP(0.1), fit_intercept=True, history=True)
    classes = np.array(["low", "middle", "high"])[np.digitize(b, [-0.4, 0.4])]
    B, labels = np.c_[b, b + A[:, 1]], ["p", "q", "p", "r", "r", "q"]
    multinomial = {"loss": "multinomial", "class_weight": "balanced"}
    elastic = gpudca.DCRegressorCV("l1", alphas=5, cv=3, l1_ratio=0.5, max_nonzeros=5).fit(A, b)
    selected = gpudca.DCRegressor(alpha=0.02).fit(A, b)
    return found | {
        "Summary": gpudca.summary(selected, A, b, level=0.9),
        "elastic DCRegressorCV": elastic,
        "DCRegressor on a path": elastic.at("1se"),
        "stratified DCCox": gpudca.DCCox("l1").fit(A, survival(), strata=np.arange(40) % 2),
        "grouped Path": gpudca.solve_path(A, b, gpudca.MCP(1, groups=labels), n_lams=4),
        "grouped MCP": gpudca.MCP(0.2, groups=labels, weights=[1, 0, 2]),
        "L1 that excludes": gpudca.L1(0.2, weights=[1, np.inf, 1, 1, 1, 1]),
        "Batch": gpudca.solve_many(A, B, gpudca.MCP(0.1), fit_intercept=True),
        "joint Batch": gpudca.solve_many(A, B, gpudca.L1(0.1), joint=True),
        "recovered Result": gpudca.recover(A, b, gpudca.L1(1), noise=0.5, history=True),
        "DCCox": gpudca.DCCox("l1", ties="breslow", bounds=(-2, 2)).fit(A, survival()),
        "DCCoxCV": gpudca.DCCoxCV("l1", alphas=[0.05, 0.02], cv=3).fit(A, survival()),
        "joint DCRegressor": gpudca.DCRegressor("l1", alpha=0.01, joint=True).fit(A, B),
        "grouped DCRegressorCV": gpudca.DCRegressorCV(
            gamma="auto", alphas=4, cv=3, feature_groups=labels
        ).fit(A, b),
        "multinomial DCClassifier": gpudca.DCClassifier("l1", **multinomial).fit(A, classes),
        "PDCAe": gpudca.PDCAe(restart_every=5),
        "PDCAe with beta": gpudca.PDCAe(adaptive_restart=False, beta=[0.1, 0.5]),
        "PDCA": gpudca.PDCA(),
        "GIST": gpudca.GIST(memory=2, sufficient_decrease=0.01),
        "Huber": gpudca.Huber(0.3),
        "Result": result,
        "History": result.history,
        "Path": gpudca.solve_path(A, b, gpudca.SCAD(1), n_lams=4),
        "DeviceError": gpudca.DeviceError("no GPU"),
        "ConvergenceWarning": gpudca.ConvergenceWarning("too few iterations"),
        "DCRegressor": gpudca.DCRegressor(gpudca.LogSum(0.003), loss=gpudca.Huber(1)).fit(A, b),
        "DCRegressorCV": gpudca.DCRegressorCV(alphas=4, cv=3, standardize=True).fit(A, b),
        "DCClassifier": gpudca.DCClassifier("l1", method=gpudca.GIST()).fit(A, classes),
        "DCClassifierCV": gpudca.DCClassifierCV("l1", alphas=[0.02, 0.01], cv=3).fit(A, b > 0),
    }


def _twelve_steps(penalty, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpudca.ConvergenceWarning)
        return gpudca.solve(*problem(), penalty, tol=0, max_iter=12, lipschitz=4, **keywords).x


def answers(value):
    """What can be asked of a stored object, as plain numbers and text."""
    (A, b), v = problem(), np.array([0.1, 0.3, 0.5, 0.9, 2.0, 5.0])
    match value:
        case gpudca.Penalty():
            found = [repr(value), value.threshold, value.value(v), value.concave_subgradient(v)]
            found += [value.convex_prox(v, 2), value.prox(v, 0.5), value.prox(v, 9)]
            found += [_twelve_steps(value, method=name) for name in ("pdcae", "pdca", "gist")]
        case gpudca.PDCAe() | gpudca.PDCA() | gpudca.GIST():
            found = [repr(value), _twelve_steps(gpudca.MCP(0.1), method=value)]
        case gpudca.Loss():
            found = [value.value(v, 1 + 0 * v), value.derivative(v, 1 + 0 * v)]
            for name in ("pdcae", "gist"):
                found += [
                    _twelve_steps(gpudca.L1(0.1), method=name, loss=value, fit_intercept=True)
                ]
        case gpudca.Result():
            found = [repr(value), value.x, value.intercept, value.converged, value.history.seconds]
        case gpudca.History():
            found = [value.objective, value.stationarity, value.seconds]
        case gpudca.Path():
            found = [repr(value), value.lams, value.xs, value.select().x]
            found += [value.criterion(name) for name in ("aic", "bic", "ebic")]
        case gpudca.Batch():
            found = [repr(value), value.xs, value.converged, [r.intercept for r in value.results]]
        case gpudca.DCCox() | gpudca.DCCoxCV():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "This model was fitted with strata")
                found = [repr(value), value.coef_, value.predict(A), value.score(A, survival())]
            found += [getattr(value, name, 0) for name in ("alpha_", "cv_losses_", "coef_path_")]
        case gpudca.Summary():
            found = [repr(value), *vars(value).values()]
        case BaseException():
            found = [str(value)]
        case _:
            found = [repr(value), value.coef_, value.intercept_, value.predict(A), value.n_iter_]
            found += [getattr(value, name, 0) for name in ("alpha_", "cv_losses_", "coef_path_")]
            if hasattr(value, "classes_"):
                found += [value.predict_proba(A[:3])]
            elif value.coef_.ndim == 1:
                found += [value.score(A, b)]
    return [np.asarray(item).tolist() for item in found]


def record(folder):
    import tempfile

    folder.mkdir(parents=True)
    stored = objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "signatures": signatures(),
            "flags": flags(),
            "commands": {command: run(command, scratch) for command in COMMANDS},
            "models": {name: _saved_model(name, pathlib.Path(scratch)) for name in MODELS},
            "answers": {name: answers(value) for name, value in stored.items()},
        }
    for name, part in parts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(pathlib.Path(sys.argv[1]))
