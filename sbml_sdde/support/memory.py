"""How much more memory this process can get: the least of what the machine, its own limits and its container leave."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
"""For versions 2 and 1 of Linux's control groups: the files of the limit and the usage, and the key in
`memory.stat` of the cache that can be dropped.
"""


def free_bytes() -> int:
    limited = [
        *_left_by_process_limits(),
        *left_by_containers(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")),
    ]
    return max(min([psutil.virtual_memory().available, *limited]), 0)


def _left_by_process_limits() -> Iterator[int]:
    """The bytes left under `ulimit -v` and `ulimit -d`, which count memory as soon as it is reserved."""
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for resource, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def left_by_containers(membership: Path, mount: Path) -> Iterator[int]:
    """The bytes left in each control group that holds the process, as Docker, Kubernetes and Slurm set them."""
    for folder, (limit, use, cache) in _control_groups(membership, mount):
        with suppress(OSError, ValueError):  # A group without a limit lacks the file, or has "max" in it.
            left = int((folder / limit).read_text()) - int((folder / use).read_text())
            with suppress(OSError):
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                left += int(counts.get(cache, 0))
            yield left


def _control_groups(membership: Path, mount: Path) -> Iterator[tuple[Path, tuple[str, str, str]]]:
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for controller in _CGROUP_FILES.keys() & controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (
                    (mount / controller / one, _CGROUP_FILES[controller]) for one in (group, *group.parents)
                )
