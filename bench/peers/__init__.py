"""The peers' side of the benchmarks. Workers import these modules, so none imports JAX at its top."""

from pathlib import Path


def peak_gigabytes(process="self"):
    """A process's own peak; `getrusage` would count the parent's too."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
