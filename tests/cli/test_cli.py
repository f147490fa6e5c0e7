"""`doctor`, help, and the commands on a GPU."""

import json
import pathlib

import numpy as np
import pytest
from made_files import FIT, SOLVE, A, b, table

import gpudca
from gpudca._cli import doctor, main


def test_doctor_passes_without_a_gpu_and_fails_on_a_wrong_kernel(run, monkeypatch):
    code, out, _ = run("doctor")
    assert code == 0
    assert "torch on cpu" in out

    def wrong(kernels, place, dtype):
        raise gpudca.DeviceError("they disagree")

    monkeypatch.setattr(doctor, "verify", wrong)
    code, out, _ = run("doctor", "--json")
    finding = "FAILED: in products and steps, float64: they disagree"
    assert (code, json.loads(out)["checks"][0]["fused"]) == (1, finding)


@pytest.mark.parametrize("command", ["solve", "fit", "predict", "demo", "doctor"])
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--json" in capsys.readouterr().out


def test_solve_and_fit_on_a_gpu(run, backend):
    np.savez("p", A=A, b=b)
    code, out, _ = run("solve", "p.npz", *SOLVE, "--device", "cuda", "--backend", backend, "--json")
    summary = json.loads(out)
    assert (code, summary["device"], summary["kernels"]) == (0, "cuda:0", "fused")
    pathlib.Path("t.csv").write_text(table(), "utf-8")
    on_cpu, on_gpu = (json.loads(run(*FIT, "--device", device)[1]) for device in ("cpu", "cuda"))
    assert on_gpu["models"][0]["coefficients"] == pytest.approx(on_cpu["models"][0]["coefficients"])
