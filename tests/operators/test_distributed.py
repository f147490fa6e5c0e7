import dataclasses
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import ranks
from model_reference import Model
from reference import LOOPBACK, assert_solved, host, small_problem

import gpudca

pytestmark = pytest.mark.xdist_group("distributed")
CASES = ranks.cases()


@pytest.fixture(scope="module", params=[2, 3])
def seen(request, tmp_path_factory):
    """name → each rank's (result or error, number of warnings)."""
    size, folder = request.param, tmp_path_factory.mktemp("ranks")
    environment = os.environ | {
        **LOOPBACK,
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, ranks.__file__]
    processes = [
        subprocess.Popen([*command, str(r), str(size), folder], env=environment)
        for r in range(size)
    ]
    try:
        assert [process.wait(280) for process in processes] == [0] * size
    finally:
        for process in processes:
            process.kill()
    written = [pickle.loads((folder / str(rank)).read_bytes()) for rank in range(size)]
    return {name: [one[name] for one in written if name in one] for name in written[0]}


def shared(outcomes):
    results = [result for result, _ in outcomes]
    for other in results[1:]:
        np.testing.assert_array_equal(host(other.x), results[0].x)
        for name in ("intercept", "objective", "stationarity", "n_iter", "status", "seconds"):
            assert getattr(other, name) == getattr(results[0], name)
    return results[0]


@pytest.mark.parametrize("name", CASES)
def test_every_rank_returns_one_stationary_point_of_the_whole(name, seen):
    A, b, p, keywords = CASES[name]
    model = {key: value for key, value in keywords.items() if key != "method"}
    assert_solved(shared(seen[name]), A, b, p, **model)


def joined(outcomes):
    """One result from those of split columns."""
    results = [result for result, _ in outcomes]
    for name in ("intercept", "objective", "stationarity", "n_iter", "status"):
        assert len({getattr(result, name) for result in results}) == 1
    return dataclasses.replace(results[0], x=np.concatenate([result.x for result in results]))


@pytest.mark.parametrize("name", CASES)
def test_split_columns_give_the_parts_of_one_stationary_point(name, seen):
    (A, b, p, keywords), outcomes = CASES[name], seen[f"columns {name}"]
    if name in ("l1-l2 gist", "trimmed gist"):
        assert all("on all features at once" in str(error) for error, _ in outcomes)
    else:
        model = {key: value for key, value in keywords.items() if key != "method"}
        assert_solved(joined(outcomes), A, b, p, **model)


def test_groups_within_ranks(seen):
    model = Model(*small_problem(90, 10), "l1-l2", groups=np.arange(10) // 2)
    model.assert_solved(joined(seen["columns groups"]), 1e-8)


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_a_path_is_that_of_one_process(split, seen):
    penalty = gpudca.L1(1, weights=ranks.PATH_WEIGHTS)
    alone = gpudca.solve_path(*small_problem(90, 10), penalty, **ranks.PATH)
    paths = [path for path, _ in seen[f"{split} path"]]
    xs = np.hstack([path.xs for path in paths]) if split == "columns" else paths[-1].xs
    np.testing.assert_allclose(xs, alone.xs, atol=1e-6)
    np.testing.assert_allclose(paths[-1].criterion("ebic"), alone.criterion("ebic"), atol=1e-4)


def test_with_split_columns_every_rank_hears_of_bad_input(seen):
    words = {"nan": "must be finite", "other b": "disagree on b", "other split": "on split"}
    for name, text in words.items():
        assert all(text in str(error) for error, _ in seen[f"columns {name}"])
    assert [count for _, count in seen["columns separation"]][:2] == [1, 0]


def test_sparse_shards_and_a_lower_precision(seen):
    assert_solved(
        shared(seen["sparse"]), *small_problem(90, 10), gpudca.MCP(0.1), fit_intercept=True
    )
    assert_solved(shared(seen["float32"]), *small_problem(90, 10), gpudca.MCP(0.1))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_pdcae_matches_one_process_with_two_collectives_an_iteration(loss, seen):
    with pytest.warns(gpudca.ConvergenceWarning):
        alone = gpudca.solve(
            *small_problem(90, 10, loss),
            gpudca.MCP(0.1),
            method="pdcae",
            loss=loss,
            fit_intercept=True,
            tol=0,
            max_iter=15,
        )
    np.testing.assert_allclose(shared(seen[f"iterates {loss}"]).x, alone.x, atol=1e-12)
    # The search for the final intercept may take a step more or less.
    assert seen[f"iterates {loss}"][0][1] <= 2 * 10 + 2 * (loss == "logistic")


@pytest.mark.parametrize("kernels", ["fused", "portable"])
def test_split_columns_make_one_sum_an_iteration(kernels, seen):
    keywords = {"method": "pdcae", "fit_intercept": True, "tol": 0, "max_iter": 15}
    with pytest.warns(gpudca.ConvergenceWarning):
        alone = gpudca.solve(*small_problem(90, 10), gpudca.MCP(0.1), lipschitz=9.0, **keywords)
    results, sums = zip(*seen[f"columns iterates {kernels}"], strict=True)
    np.testing.assert_allclose(np.concatenate([r.x for r in results]), alone.x, atol=1e-10)
    assert set(sums) == {10}


@pytest.mark.parametrize(("name", "status"), [("stopped", "stopped"), ("timed out", "max_time")])
def test_all_ranks_stop_together_and_only_the_first_warns(name, status, seen):
    assert shared(seen[name]).status == status
    assert [warnings for _, warnings in seen[name]] == [1, 0, 0][: len(seen[name])]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("nan", "A must be finite"),
        ("columns", "disagree on the number of columns: 10 on rank 0 but 9"),
        ("option", "disagree on tol"),
        ("penalty", "disagree on penalty"),
        ("misspelt", "Did you mean"),
    ],
)
def test_bad_input_on_one_rank_is_an_error_on_all(name, words, seen):
    for error, _ in seen[name]:
        assert isinstance(error, ValueError)
        assert words in str(error)


def test_a_rank_that_dies_ends_the_others(seen):
    assert len(seen["death"]) == len(seen["nan"]) - 1
    assert all("lost contact" in str(error) for error, _ in seen["death"])


def test_without_a_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        gpudca.distributed.solve(*small_problem(), gpudca.L1(1))
