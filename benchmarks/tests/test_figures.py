"""Figures of the manual that need no clock: the paper's tables, and what a GPU is asked to do."""

import json
import pathlib
import re
import sys

import device_counts
import numpy as np
import paper_tables
import pytest
from parts.paper_figures import published

from emulated.devices import emulation
from gpudca._kernels.cuda import source
from gpudca._running.setup.placement import Card

FILES = [file.name for file in pathlib.Path(source.__file__).parent.glob("*.cu")]
KERNELS = {
    name for file in FILES for name in re.findall(r"__global__.*?\) (\w+)\(", source._read(file))
}


@pytest.mark.parametrize(
    ("table", "method"), [(2, "pdcae"), (3, "pdcae"), (4, "pdcae"), (4, "gist")]
)
def test_the_papers_smallest_size(table, method):
    """Three instances; the paper's means are over thirty, so the objective scatters more."""
    iterations, objective, _ = np.mean([paper_tables.run(table, 1, s, method) for s in range(3)], 0)
    assert iterations == pytest.approx(published(table, 1, method)[0], rel=0.1)
    assert objective == pytest.approx(published(table, 1, method)[1], rel=0.08)


@pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux")
@pytest.mark.parametrize("architecture", [75, 80, 86, 90, 100, 120])
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    import kernel_resources

    found = list(kernel_resources.compile_all(architecture))
    assert {name.partition("<")[0] for name, _ in found} == KERNELS
    assert all(used.registers > 0 for _, used in found)
    assert [name for name, used in found if used.spilled_bytes] == []


@pytest.mark.parametrize("library", ["cupy", "torch"])
def test_the_default_method_stays_within_its_modelled_time(library, capsys, monkeypatch):
    monkeypatch.setattr(device_counts, "_MOST_ROUNDS", 1)
    emulation(library)
    device_counts.main(["--json", "--cases", "log-1", "host-path", "--backend", library])
    rows = {row["case"]: row for row in json.loads(capsys.readouterr().out)}
    for name, limit in {"log-1": 0.010, "host-path": 0.001}.items():
        assert device_counts.modelled_seconds(rows[name]) <= limit
        assert rows[name]["stationarity"] <= 1e-3
        assert rows[name]["transfer_seconds"] >= rows[name]["upload_bytes"] / 24e9
    assert abs(rows["log-1"]["objective_over_cpu"]) <= 1e-5
    assert rows["log-1"]["extra_memory"] <= 0.4


def test_the_model_prices_each_count_as_worked_out_by_hand():
    card = Card(memory=100, single=10, double=5, pinned=4, pageable=2, launch=0.5, read=0.25)
    row = {"operations": 2, "reads": 8, "bytes": 400, "float32_flops": 80, "float64_flops": 80}
    row |= {"pinned_upload_bytes": 128, "all_upload_bytes": 228, "read_bytes": 28}
    row |= {"host_seconds": 128, "filling_seconds": 0}
    # Each term is another power of two: 1 + 2 + 4 + 8 + 16 + 32 + 64 + 128.
    assert device_counts.end_to_end_seconds(row, card) == 255
    assert device_counts.end_to_end_seconds(row | {"filling_seconds": 33}, card) == 256
