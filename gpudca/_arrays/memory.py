"""Free memory, and the error for running out of it."""

import contextlib
import sys

from .._errors import DeviceMemoryError
from . import cgroups
from .place import Place

#: An array has room on a device if it leaves this share of the free memory for the work on it.
_SPARE_SHARE = 0.3
#: Asking for the free memory takes longer than making an array of this many bytes.
_SMALL = 2**20


def _free_on_host() -> int | None:
    amounts = (_free_in_the_system(), cgroups.free_bytes(), _left_of_own_limits())
    return min((max(1, amount) for amount in amounts if amount is not None), default=None)


def _free_in_the_system() -> int | None:
    """With the swap space. psutil is a dependency only where there is no /proc."""
    if sys.platform != "linux":
        import psutil

        return int(psutil.virtual_memory().available + psutil.swap_memory().free)
    with contextlib.suppress(OSError), open("/proc/meminfo") as lines:
        fields = {line.split(":")[0]: int(line.split()[1]) * 1024 for line in lines}
        return fields.get("MemAvailable", fields["MemFree"]) + fields.get("SwapFree", 0)
    return None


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
            return min(most - used[name] for name, most in limits.items())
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


def has_room(place: Place, size: int) -> bool:
    """For an array of so many bytes, and for the work on it."""
    free = free_bytes(place) if size > _SMALL or place.is_cuda else None
    return free is None or size <= (1 - _SPARE_SHARE) * free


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
    free = free_bytes(place) if size > _SMALL else None
    if free is not None and size > free:
        raise too_large(place, f"{what} needs {size_text(size)}", smaller)
