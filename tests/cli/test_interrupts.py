"""Ctrl-C gives exit code 130 at any moment."""

import json
import os
import pathlib
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from made_files import FIT, refused, table
from reference import small_problem

from gpudca._running import job


def test_ctrl_c_keeps_the_best_point(tmp_path):
    """A real process in a terminal: the progress bar tells that the solve is under way."""
    X, y = small_problem(200, 900, correlation=0.999)
    np.savez(tmp_path / "p", A=X, b=y)
    terminal, inner = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(inner, (24, 80))
    options = "--lam 1e-7 --method pdca --max-iter 100000000 --output x.npy --json"
    command = [sys.executable, "-m", "gpudca", "solve", "p.npz", *options.split()]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=inner) as process:
        while b"iterations" not in os.read(terminal, 4096):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate(timeout=60)[0])
    os.close(terminal), os.close(inner)
    assert (process.returncode, summary["status"]) == (130, "stopped")
    assert np.linalg.norm(X @ np.load(tmp_path / "x.npy") - y) < 0.5 * np.linalg.norm(y)


@pytest.mark.parametrize(("solves", "chosen_by"), [(1, "BIC"), (3, "cross-validation on 2 folds")])
def test_ctrl_c_in_cross_validation_keeps_what_is_finished(solves, chosen_by, run, monkeypatch):
    countdown, task = iter(range(solves, -1000, -1)), job.Task

    def counting(*given):
        if next(countdown) == 0:
            signal.raise_signal(signal.SIGINT)
        return task(*given)

    monkeypatch.setattr(job, "Task", counting)
    pathlib.Path("t.csv").write_text(table(), "utf-8")
    code, out, _ = run("fit", "t.csv", "--target", "y", "-o", "c.csv")
    assert (code, os.path.exists("c.csv"), job.INTERRUPT.is_set()) == (130, True, False)
    assert chosen_by in out
    assert "âge" in out


@pytest.mark.parametrize("module", ["numpy", "scipy.sparse", "sklearn"])
def test_ctrl_c_during_an_import(module, tmp_path):
    (tmp_path / "t.csv").write_text(table(), "utf-8")
    program = f"""
import runpy, signal, sys
def press(event, details):
    if event == "import" and details[0] == "{module}":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
runpy.run_module("gpudca", run_name="__main__")"""
    command = [sys.executable, "-c", program, *FIT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    refused((done.returncode, done.stdout, done.stderr), "interrupted", code=130)


def test_ctrl_c_that_a_parser_turns_into_an_error_of_its_own(run, monkeypatch):
    def parser(*given, **keywords):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise RuntimeError("Calling read(nbytes) on source failed") from None

    monkeypatch.setattr(np, "loadtxt", parser)
    pathlib.Path("t.csv").write_text(table(), "utf-8")
    refused(run(*FIT, "-o", "c.csv"), "interrupted", code=130)
    assert os.listdir() == ["t.csv"]
