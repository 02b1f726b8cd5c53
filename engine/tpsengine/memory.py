"""Refusing work that would not fit in memory, before it starts."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from tpsengine.errors import TooLargeError

_PROCESS = Path("/proc/self")


class _Controller(NamedTuple):
    """The names by which one version of Linux's cgroups tells of memory."""

    name: str  # in /proc/self/cgroup
    limit: str
    usage: str
    cache: tuple[str, str]  # in memory.stat: the part of the usage that gives way


_CONTROLLERS = {  # by the type of their file system
    "cgroup2": _Controller("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": _Controller(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available_bytes() -> int:
    """The memory that this process can still take, within its ulimits and its cgroups' limits."""
    rooms = [int(psutil.virtual_memory().available), *_ulimit_rooms()]
    for folder, controller in _cgroups():
        with suppress(OSError, ValueError):  # no limit is set there
            rooms.append(_cgroup_room(folder, controller))
    return max(min(rooms), 0)


def _ulimit_rooms() -> Iterator[int]:
    """Under `ulimit -v` and `ulimit -d`, which Linux enforces."""
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken


def _cgroups() -> Iterator[tuple[Path, _Controller]]:
    """The process's own, as SLURM and systemd make them, and those above it."""
    try:
        groups, mounts = (
            (_PROCESS / name).read_text("utf-8", "surrogateescape").split("\n")[:-1]
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    entries = (line.split(":", 2) for line in groups)
    own = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for mount in mounts:
        fields = mount.split(" ")
        controller = _CONTROLLERS.get(fields[-3])
        if not controller or controller.name not in ("", *fields[-1].split(",")):
            continue
        root, top = map(_unescaped, fields[3:5])
        path = own.get(controller.name, PurePosixPath(root))
        # A container may see only its own part of the tree.
        below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
        for level in (below, *below.parents):
            yield Path(top, level), controller


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _cgroup_room(folder: Path, controller: _Controller) -> int:
    """Other processes of the cgroup count against its limit too."""
    limit = int((folder / controller.limit).read_bytes())
    try:
        usage = int((folder / controller.usage).read_bytes())
        figures = dict(map(str.split, (folder / "memory.stat").read_text("ascii").splitlines()))
    except OSError:
        return limit - int(psutil.Process().memory_info().rss)
    return limit - usage + sum(int(figures.get(key, 0)) for key in controller.cache)


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Raise unless `needed_bytes` more are free."""
    available = available_bytes()
    if needed_bytes > available:
        raise TooLargeError(
            f"{what} would need about {needed_bytes / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:.1f} GB are free. {advice}"
        )
