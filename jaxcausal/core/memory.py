"""How much memory a batch or a fit may take."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcausal.core.errors import DataError
from jaxcausal_kernels.platforms import usable_devices

_SHARE_OF_FREE_MEMORY, _SHARE_OF_HOST = 0.7, 0.25
_UNKNOWN_HOST, _SURELY_FREE = 8e9, 1e8
_OWN_MEMORY = Path("/proc/self/statm")
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_budget() -> float:
    """Bytes for each device's chunks: most of what the fullest has free, or a part of the host's memory."""
    stats = [device.memory_stats() or {} for device in usable_devices()]
    if "bytes_limit" in stats[0]:
        return _SHARE_OF_FREE_MEMORY * min(x["bytes_limit"] - x.get("bytes_in_use", 0) for x in stats)
    return _SHARE_OF_HOST * min([_installed(), *_cgroup_limits(), *_dask_limits()])


def require_room(executable: Any) -> None:
    """XLA may hang, or have the process killed, when it cannot allocate what a program needs."""
    if (sizes := executable.memory_analysis()) is None:
        return
    needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes + sizes.argument_size_in_bytes
    if needed < _SURELY_FREE:
        return
    limit = (usable_devices()[0].memory_stats() or {}).get("bytes_limit")
    if needed > (room := limit or _room_on_host()):
        raise DataError(
            f"This fit needs {needed / 1e9:,.1f} GB of memory, and {max(room, 0) / 1e9:,.1f} GB are at hand. "
            "Use fewer times, units or draws, gather the times with aggregate and frequency, or choose "
            "another method."
        )


def _room_on_host() -> float:
    """What this process may still take: of the memory, and of its own addresses if those are limited."""
    mapped, resident = 0, 0
    with contextlib.suppress(OSError):
        mapped, resident = (int(x) * os.sysconf("SC_PAGE_SIZE") for x in _OWN_MEMORY.read_text().split()[:2])
    room = min([_installed(), *_cgroup_limits()]) - resident
    if sys.platform != "win32":
        import resource

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room = min(room, addresses - mapped)
    return room


def _installed() -> float:
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _UNKNOWN_HOST


def _cgroup_limits() -> Iterator[int]:
    """A container's or a batch job's, in either version of Linux's interface. A parent's limit binds too."""
    places = {Path()}
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            places |= {own, *own.parents}
    for place in places:
        for file in (place / "memory.max", "memory" / place / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # No limit is written "max".
                yield int((_CGROUP_ROOT / file).read_text())


def _dask_limits() -> Iterator[int]:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # This is no worker's task.
            if limit := distributed.get_worker().memory_manager.memory_limit:
                yield limit
