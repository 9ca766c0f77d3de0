"""How much memory a batch may take."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxcausal_kernels.platforms import usable_devices

_SHARE_OF_FREE_MEMORY, _SHARE_OF_HOST = 0.7, 0.25
_UNKNOWN_HOST = 8e9
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_budget() -> float:
    """Bytes for each device's chunks: most of what the fullest has free, or a part of the host's memory."""
    stats = [device.memory_stats() or {} for device in usable_devices()]
    if "bytes_limit" in stats[0]:
        return _SHARE_OF_FREE_MEMORY * min(x["bytes_limit"] - x.get("bytes_in_use", 0) for x in stats)
    return _SHARE_OF_HOST * min([_installed(), *_cgroup_limits(), *_dask_limits()])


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
