"""The cores and devices at hand."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import jax

from ngdag_jax.backend import hosts, slurm
from ngdag_jax.core.errors import InputError

UNKNOWN_DEVICE_BYTES = 4 * 2**30
UNKNOWN_HOST_BYTES = 8 * 2**30
OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Hardware:
    is_cpu: bool
    devices: int  # on all hosts
    workers: int  # how many calls can run at once
    device_bytes: int

    @property
    def kind(self) -> str:
        return "cpu" if self.is_cpu else "gpu"


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def memory_bytes() -> int:
    """The computer's memory, or its container's or job's if that is less."""
    size = UNKNOWN_HOST_BYTES
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _memory_limit_files():
        with suppress(ValueError, OSError):
            size = min(size, int(path.read_text()))
    return min(size, slurm.memory_bytes(os.environ) or size)


def _memory_limit_files() -> Iterator[Path]:
    """Of this process's cgroups and of all above them, in versions 2 and 1."""
    groups = ["/"]
    with suppress(OSError):
        groups += re.findall(r"^\d+:(?:memory)?:(/.*)", OWN_CGROUPS.read_text(), re.MULTILINE)
    for own in (Path(group.lstrip("/")) for group in groups):
        for group in (own, *own.parents):
            yield CGROUP_ROOT / group / "memory.max"
            yield CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"


def devices_of(kind: str) -> list[jax.Device]:
    """Those of "cpu" or "gpu" that JAX has, on all hosts that share the work."""
    try:
        return jax.devices(kind) if hosts.are_joined() else jax.local_devices(backend=kind)
    except RuntimeError:
        return []


def find_hardware(kind: str = "cpu") -> Hardware:
    if not devices_of("cpu"):
        raise InputError(
            "JAX has no CPU backend, on which the summaries are computed. Add cpu to the "
            "JAX_PLATFORMS variable, as in cuda,cpu, or unset it."
        )
    if not (devices := devices_of(kind)):
        raise InputError(
            "--device gpu needs a GPU, and JAX finds none. Install ngdag-jax with its cuda extra "
            "(cuda12 for a V100 or a driver before 580), or leave out --device."
        )
    own = next(device for device in devices if device.process_index == jax.process_index())
    return Hardware(
        is_cpu=kind == "cpu",
        devices=len(devices),
        workers=core_count() if kind == "cpu" and len(devices) == 1 else len(devices),
        device_bytes=(own.memory_stats() or {}).get("bytes_limit", UNKNOWN_DEVICE_BYTES),
    )
