"""The memory that Linux's control groups leave a process: in a container, or in a job of Slurm."""

import contextlib
import functools
import pathlib

PROCESS = pathlib.Path("/proc/self")
#: For each file system: the files of the limit and of the use, and the prefix of the statistics.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


@functools.cache
def _groups(process: pathlib.Path) -> list[tuple[pathlib.Path, str]]:
    """The folder and the file system of the process's group, and of each group above it."""
    try:
        memberships = (process / "cgroup").read_text().splitlines()
        mounts = (process / "mountinfo").read_text().splitlines()
    except OSError:
        return []
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = pathlib.PurePosixPath(path)

    found = []
    for fields in map(str.split, mounts):
        root, folder, kind = fields[3], pathlib.Path(fields[4]), fields[fields.index("-") + 1]
        if kind in own and (kind == "cgroup2" or "memory" in fields[-1].split(",")):
            # A container may see its own group as the root.
            inside = own[kind].relative_to(root).parts if own[kind].is_relative_to(root) else ()
            found += [(folder.joinpath(*inside[:depth]), kind) for depth in range(len(inside) + 1)]
    return found


def free_bytes() -> int | None:
    """The least over all of its groups; None if none has a limit. Cached files count as free."""
    amounts = []
    for folder, kind in _groups(PROCESS):
        limit, use, prefix = _FILES[kind]
        with contextlib.suppress(OSError, ValueError):  # no limit is spelt "max"
            left = int((folder / limit).read_text()) - int((folder / use).read_text())
            statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            cached = (statistics.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
            amounts.append(left + sum(map(int, cached)))
    return min(amounts, default=None)
