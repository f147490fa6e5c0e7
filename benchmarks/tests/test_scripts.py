"""The benchmarks run, and check what they claim to."""

import json
import pathlib
import re
import shutil

import against_release
import first_model
import inference
import many_answers
import numpy as np
import paper_tables
import peers
import pytest
import r_table
import recovery
import whole_problem
from parts import cases, model_contenders
from parts.model_cases import MODEL_CASES

import gpudca
from emulated.devices import emulation


@pytest.mark.parametrize("name", MODEL_CASES)
def test_the_checks_of_the_other_models_tell_an_answer_from_a_near_one(name):
    case = MODEL_CASES[name][1]()
    xs = model_contenders.gpudca_default(case, 1e-4)
    assert case.measures(xs)[:, 1].max() < 1e-3 < case.measures(0.98 * xs)[:, 1].max()


def test_the_peer_benchmark_brings_each_solver_to_each_tolerance(tmp_path):
    options = "--cases fit-small --solvers gpudca scikit-learn skglm --tols 1e-2 1e-6 --rounds 1"
    peers.main([*options.split(), "--output", f"{tmp_path}/r.json"])
    rows = json.loads((tmp_path / "r.json").read_text())["rows"]
    assert [row["solver"] for row in rows] == 2 * ["gpudca", "scikit-learn"]
    assert all(row["stationarity"] <= row["tol"] for row in rows)


def test_the_peer_benchmark_gives_up_on_a_solver_past_the_limit(tmp_path, capsys):
    peers.main(f"--cases fit-small --solvers gpudca --limit 0 --output {tmp_path}/r.json".split())
    assert "gpudca did not finish fit-small" in capsys.readouterr().out


@pytest.mark.parametrize("design", ["independent", "subjects"])
def test_the_intervals_of_the_simulation_cover(design):
    trials = [inference.trial("squared", design, seed) for seed in range(4)]
    covered, false_positives, *_ = np.mean([one["split"] for one in trials], axis=0)
    assert (covered > 0.8, 0.005 < false_positives < 0.07) == (True, True)
    assert np.mean([one["mcp"][1] for one in trials]) < 0.08


def test_the_comparison_with_r_says_when_it_cannot_run(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert (r_table.main([]), "nothing was compared" in capsys.readouterr().out) == (1, True)


def test_unrolling_comes_to_the_layers_gradient():
    import unrolling  # a host with a GPU may lack torch, and collects this file

    errors = [unrolling.measure(steps, (30, 50, 2), 1)[-1] for steps in (None, 20, 2000)]
    assert max(errors[0], errors[2]) < 1e-4 < errors[1]


def test_the_reading_benchmark(capsys):
    import read_table  # or pyarrow

    read_table.main(["--shapes", "4x50", "2000x3"])
    assert "| 2000x3 " in capsys.readouterr().out


def test_the_whole_problem_benchmark_counts_a_peers_iterations_to_the_goal(capsys):
    whole_problem.main(["--cases", "precision", "--scale", "0.05", "--patience", "1000"])
    assert float(re.search(r"differ by at most (\S+)", capsys.readouterr().out)[1]) < 1e-2

    def peer(count, watch):
        for k in range(count):
            watch(10 - k)

    case = whole_problem.Case(None, float, None)
    assert whole_problem.iterations_to(6.5, case, peer, 60)[::2] == (5, 6)


def test_the_recovery_benchmark(tmp_path, capsys):
    emulation("cupy")  # which may skip
    options = "--nonzeros 4 --trials 1 --traces 2 --shape 60 200 --seeds 1"
    recovery.main([*options.split(), "--output", f"{tmp_path}/r.png"])
    output = capsys.readouterr().out
    assert output.count("100%") == 2 * len(recovery.PENALTIES)
    assert len(re.findall(r"1\.0\d \(", output)) == 4 * len(recovery.WAYS)


def test_paper_tables_resumes(tmp_path, monkeypatch, capsys):
    solved = []
    monkeypatch.setattr(paper_tables, "run", lambda *job: solved.append(job[2]) or [418, 0.076, 1])
    for count in "12":
        paper_tables.main(
            [
                "--tables",
                "4",
                "--methods",
                "pdcae",
                "--instances",
                count,
                "--output",
                f"{tmp_path}/r.json",
            ]
        )
    assert solved == [0, 1]
    assert "418 (+10.0%)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "case", [cases.correlated("squared", 60, 90), cases.sparse(200, 500)], ids=["path", "sparse"]
)
def test_the_peer_benchmarks_check_agrees_with_the_librarys_own(case):
    lam, weights = case.lams[-1], np.full(len(case.b), case.weight)
    result = gpudca.solve(case.A, case.b, gpudca.MCP(lam), sample_weight=weights, tol=0.05)
    expected = result.objective, result.stationarity
    assert case.measure(result.x, lam) == pytest.approx(expected, abs=1e-9)


def test_the_readme_lists_every_script():
    folder = pathlib.Path(peers.__file__).parent
    listed = re.findall(r"^\| `(\w+\.py)`", (folder / "README.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(path.name for path in folder.glob("*.py"))


def test_the_comparison_with_a_release_runs_that_releases_code(tmp_path):
    """The other copy has a doubled λ, which only its objective can show."""
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(
        pathlib.Path(gpudca.__file__).parent, tmp_path / "gpudca", ignore=ignored
    )
    path = copy / "_estimators/single.py"
    path.write_text(
        path.read_text("utf-8").replace('"alpha", self.alpha', '"alpha", 2 * self.alpha'), "utf-8"
    )
    (row,) = against_release.compare(tmp_path, ["fit-small"], rounds=1)
    assert row["objective"] < -0.01


@pytest.mark.parametrize("name", many_answers.PAIRS)
def test_the_shared_calls_pass_their_checks(name):
    assert float(many_answers.compare(name, 0.1, 1, 1)[-1]) <= 1.01e-3


def test_the_first_models_verdict_tells_a_poor_model_from_a_good_one():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 40))
    y = X[:, 0] + 0.3 * rng.standard_normal(200)
    found = first_model.scores(X * np.r_[1e-3, np.full(39, 100)], y, 0)
    lasso, auto, default = (own[0] for own in found.values())
    assert "worse" in first_model.verdict(default, lasso)
    assert "worse" not in first_model.verdict(auto, lasso)
