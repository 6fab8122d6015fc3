"""Measurements that need a process of their own: peak memory, and fewer cores."""

import multiprocessing
import os
import re
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from experiments.harness import machine
from experiments.harness.cells import Row
from ngdag_jax.core.errors import InputError


def in_child(function: Callable[..., Row], *arguments: Any, cores: int | None = None) -> Row:
    """The row that `function` returns in a fresh interpreter, with that one's `peak_mib`."""
    allowed = machine.cores()
    if cores is not None:
        if not hasattr(os, "sched_setaffinity") or cores > len(allowed):
            raise InputError(
                f"Cannot confine a process to {cores} cores here. That needs Linux, and this "
                f"process may use {len(allowed)}."
            )
        # Inherited, so it holds before any library in the child sizes its thread pool.
        os.sched_setaffinity(0, allowed[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measured, function, arguments).result()
    finally:
        if cores is not None:
            os.sched_setaffinity(0, allowed)


def _measured(function: Callable[..., Row], arguments: tuple[Any, ...]) -> Row:
    row = function(*arguments)
    status = Path("/proc/self/status")
    # On Linux ru_maxrss starts from the parent's peak. On macOS it does not, and is in bytes.
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    kib = int(peak[1]) if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return row | {"peak_mib": kib / 1024}
