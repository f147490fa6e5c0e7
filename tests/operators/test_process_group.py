"""Which device the collectives use. One rank stands in for a group with NCCL."""

import contextlib

import pytest
import torch
import torch.distributed as dist
from reference import assert_solved, small_problem

import gpudca
from emulated.devices import emulation, to_gpu

A, b = small_problem()


@pytest.fixture
def devices_used(monkeypatch):
    """Of each collective: its tensor's device, or for objects the current one."""
    used, current = set(), ["cpu"]

    @contextlib.contextmanager
    def on_device(index):
        current.append(f"cuda:{index}")
        yield
        current.pop()

    def gather(gathered, own, group):
        gathered[:] = [own] * len(gathered)
        used.add(("objects", current[-1]))

    with emulation("torch"), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "device", on_device)
        patch.setattr(torch.cuda, "current_device", lambda: 5)  # no data live there
        patch.setattr(dist, "is_initialized", lambda: True)
        patch.setattr(dist, "get_rank", lambda group: 0)
        patch.setattr(dist, "get_world_size", lambda group: 2)
        patch.setattr(dist, "get_backend", lambda group: "undefined")
        patch.setattr(dist, "all_gather_object", gather)
        for name in ("all_reduce", "broadcast"):  # the other rank adds zeros
            patch.setattr(dist, name, lambda tensor, **more: used.add(("sums", str(tensor.device))))
        yield used


@pytest.mark.parametrize("method", ["auto", "pdcae", "gist"])
def test_after_a_bare_init_the_collectives_follow_the_data(method, devices_used, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
    result = gpudca.distributed.solve(to_gpu(A, "torch"), b, gpudca.MCP(0.1), method=method)
    assert_solved(result, A, b, gpudca.MCP(0.1))
    assert devices_used == {("sums", "cuda:0"), ("objects", "cuda:0")}


@pytest.mark.parametrize("on_gpu", [False, True])
def test_with_both_backends_only_gpu_work_goes_through_nccl(on_gpu, devices_used, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cpu:gloo,cuda:nccl")
    gpudca.distributed.solve(A, b, gpudca.MCP(0.1), device="cuda:0" if on_gpu else None)
    assert {device for kind, device in devices_used if kind == "sums"} == {
        "cuda:0" if on_gpu else "cpu"
    }


def test_another_error_is_not_called_a_lost_rank(devices_used, monkeypatch):
    def refuse(tensor, **more):
        raise RuntimeError("No backend type associated with device type cpu")

    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cpu:gloo,cuda:gloo")
    monkeypatch.setattr(dist, "all_reduce", refuse)
    with pytest.raises(RuntimeError, match=r"^No backend type"):
        gpudca.distributed.solve(A, b, gpudca.MCP(0.1))
