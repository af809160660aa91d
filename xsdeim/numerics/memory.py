"""Refuse requests whose memory cannot work, before any data is read."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil
from dask.utils import format_bytes

from xsdeim.numerics.blocks.engine import active_client

# A pass holds the sketch, its orthonormal form, a running sum and a partial one.
_SKETCH_COPIES = 4
# Covariances, precisions and their temporaries, each of sensors × sensors.
_NETWORK_MATRICES = 18
# With patches, a sensor costs copies of its series, and its part of their matrices.
_SERIES_COPIES, _PATCH_VALUES = 12, 8000
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def check_pod_memory(
    n_modes: int, width: int, shape: tuple[int, int], itemsize: int, lazy: bool
) -> None:
    n_steps, n_cells = shape
    client = active_client() if lazy else None
    available, where = local_memory()
    if client is not None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        # An adaptive cluster may still grow, so never judge by less than this machine.
        machine = psutil.virtual_memory().total
        pooled = sum(worker["memory_limit"] or machine for worker in workers) or machine
        available, where = max((available, where), (pooled, "on the cluster"))
    needed = _SKETCH_COPIES * width * (n_cells * itemsize + 8 * (n_steps + width))
    _check(
        f"n_modes={n_modes} on {n_cells:,} cells",
        needed,
        available,
        where,
        "Ask for fewer modes, coarsen the grid, or use a larger cluster.",
    )


def check_network_memory(n_sensors: int, n_steps: int, has_patches: bool) -> None:
    what = f"A network of {n_sensors:,} sensors"
    if has_patches:
        needed = 8 * n_sensors * (_SERIES_COPIES * n_steps + _PATCH_VALUES)
        check_memory(what, needed, "Use fewer sensors or steps, or fit a model for each region.")
    else:
        remedy = "Use fewer sensors, or the default interpolation and estimator."
        check_memory(what, _NETWORK_MATRICES * 8 * n_sensors**2, remedy)


def check_memory(what: str, needed: int, remedy: str) -> None:
    """For work in this process. A live update is too small to be worth looking up the limits."""
    if needed > 2**20:
        _check(what, needed, *local_memory(), remedy)


def local_memory() -> tuple[int, str]:
    """The most that this process can have, and what sets that limit."""
    limits = [(psutil.virtual_memory().total, "on this machine")]
    if sys.platform == "linux":
        limits += [(limit, "under the job's or container's limit") for limit in _cgroup_limits()]
        process = psutil.Process()
        used = process.memory_info()
        for resource, taken, flag in (
            (psutil.RLIMIT_AS, used.vms, "-v"),
            (psutil.RLIMIT_DATA, used.data, "-d"),
        ):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                limits.append((max(0, limit - taken), f"left under `ulimit {flag}`"))
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """Slurm and systemd set the limit on an ancestor, and a container sees its own at the root."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        lines = ["0::/", "0:memory:/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 2 names no controllers, and writes "max" for no limit.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((_CGROUP_ROOT / controllers / group / name).read_text())


def _check(what: str, needed: int, available: int, where: str, remedy: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} needs about {format_bytes(needed)} of memory, and there is "
            f"{format_bytes(available)} {where}. {remedy}"
        )
