"""The cores and devices at hand."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import jax

UNKNOWN_DEVICE_BYTES = 4 * 2**30
UNKNOWN_HOST_BYTES = 8 * 2**30
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Hardware:
    is_cpu: bool
    devices: int  # on all hosts
    workers: int  # how many calls can run at once
    device_bytes: int


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def memory_bytes() -> int:
    """The computer's memory, or its container's if that is less."""
    size = UNKNOWN_HOST_BYTES
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            size = min(size, int(Path(path).read_text()))
    return size


def find_hardware() -> Hardware:
    device, devices = jax.local_devices()[0], jax.device_count()
    is_cpu = device.platform == "cpu"
    return Hardware(
        is_cpu=is_cpu,
        devices=devices,
        workers=core_count() if is_cpu and devices == 1 else devices,
        device_bytes=(device.memory_stats() or {}).get("bytes_limit", UNKNOWN_DEVICE_BYTES),
    )
