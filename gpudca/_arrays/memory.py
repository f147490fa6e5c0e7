"""Free memory, and the error for running out of it."""

import contextlib
import os

from .._errors import DeviceMemoryError
from .place import Place


def _free_on_host() -> int | None:
    free = None
    with contextlib.suppress(OSError), open("/proc/meminfo") as lines:
        fields = {line.split(":")[0]: int(line.split()[1]) * 1024 for line in lines}
        free = fields.get("MemAvailable", fields["MemFree"]) + fields.get("SwapFree", 0)
    if free is None:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # A container's limit is not in /proc/meminfo.
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as limit:
        allowed = int(limit.read())
        free = min(free or allowed, allowed)
    return min(filter(None, (free, _left_of_own_limits())), default=None)


def _left_of_own_limits() -> int | None:
    """Those of `ulimit -d` and `ulimit -v`, on Linux."""
    with contextlib.suppress(ImportError, OSError):
        import resource

        kinds = {"VmData:": resource.RLIMIT_DATA, "VmSize:": resource.RLIMIT_AS}
        limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
        if limits := {name: most for name, most in limits.items() if most >= 0}:
            with open("/proc/self/status") as lines:
                used = {
                    row[0]: 1024 * int(row[1]) for row in map(str.split, lines) if row[0] in limits
                }
            return max(1, min(most - used[name] for name, most in limits.items()))
    return None


def free_bytes(place: Place) -> int | None:
    """What a new array could take, counting what the library's pool holds unused."""
    if not place.is_cuda:
        return _free_on_host()
    if place.backend == "cupy":
        import cupy

        with cupy.cuda.Device(place.index):
            pooled = cupy.get_default_memory_pool().free_bytes()
            return int(cupy.cuda.runtime.memGetInfo()[0] + pooled)
    import torch

    pooled = torch.cuda.memory_reserved(place.index) - torch.cuda.memory_allocated(place.index)
    return int(torch.cuda.mem_get_info(place.index)[0] + pooled)


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            break
        size /= 1000 if unit != "TB" else 1
    return f"{size:.3g} {unit}"


def too_large(place: Place, need: str, smaller: tuple[str, ...] = ()) -> DeviceMemoryError:
    """`smaller` are the forms of the data that would take less."""
    free = free_bytes(place)
    elsewhere = ("device='cpu'", "another GPU") if place.is_cuda else ()
    remedies = ", ".join((*smaller, *elsewhere, "or fewer rows to a process"))
    return DeviceMemoryError(
        f"Out of memory on {place.device}: {need}, and "
        f"{'an unknown amount' if free is None else size_text(free)} is free. "
        f"Use {remedies.removeprefix('or ')}: gpudca.distributed.solve splits them."
    )


def require(place: Place, size: int, what: str = "A", smaller: tuple[str, ...] = ()) -> None:
    """Refuse, before allocating, what cannot fit."""
    free = free_bytes(place) if size > 2**20 else None
    if free is not None and size > free:
        raise too_large(place, f"{what} needs {size_text(size)}", smaller)
