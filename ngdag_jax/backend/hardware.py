"""The cores and devices at hand."""

import os
from dataclasses import dataclass

import jax

UNKNOWN_DEVICE_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Hardware:
    is_cpu: bool
    devices: int  # on all hosts
    workers: int  # how many calls can run at once
    device_bytes: int


def find_hardware() -> Hardware:
    device, devices = jax.local_devices()[0], jax.device_count()
    is_cpu = device.platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Hardware(
        is_cpu=is_cpu,
        devices=devices,
        workers=(cores or 1) if is_cpu and devices == 1 else devices,
        device_bytes=(device.memory_stats() or {}).get("bytes_limit", UNKNOWN_DEVICE_BYTES),
    )
