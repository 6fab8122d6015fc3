"""Runs that span several processes. Each runs the same host loop on the same gathered results."""

import json
import os
import secrets
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ngdag_jax.backend import slurm
from ngdag_jax.backend.programs import numerics
from ngdag_jax.core.errors import HostLostError, InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import SamplerSettings

JOIN_SECONDS = 300

_is_alone = False


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect this process to the others, if asked to and not connected yet."""
    if coordinator is None and processes is None and process_id is None:
        return
    from_slurm = coordinator == "slurm" and processes is None and process_id is None
    if not from_slurm:
        _check_address(coordinator, processes, process_id)
    if jax.distributed.is_initialized():
        return
    # JAX's preemption service would swallow SIGTERM, on which a run must end and save.
    previous = jax.config.values["jax_enable_preemption_service"]
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            None if from_slurm else coordinator,
            processes,
            process_id,
            local_device_ids=slurm.own_gpus(os.environ) if from_slurm else None,
            cluster_detection_method="slurm" if from_slurm else "deactivate",
            initialization_timeout=JOIN_SECONDS,
        )
    except (RuntimeError, ValueError, KeyError) as error:
        raise InputError(
            f"Could not join the other processes: {error!r}. Join before any other use of JAX "
            "in the process, and for --coordinator slurm start the processes with srun."
        ) from error
    finally:
        jax.config.update("jax_enable_preemption_service", previous)


def _check_address(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(
            f"--coordinator must be HOST:PORT of process 0, or 'slurm' with no other flag, not "
            f"{coordinator!r}."
        )
    if not (type(processes) is int and type(process_id) is int and 0 <= process_id < processes):
        raise InputError(
            "--coordinator needs --processes N and a --process-id from 0 to N - 1, not "
            f"{processes!r} and {process_id!r}."
        )


def are_joined() -> bool:
    """Whether the present work is shared with other processes."""
    return not _is_alone and jax.process_count() > 1


@contextmanager
def working_alone() -> Iterator[None]:
    """Within this block the process has work of its own, on its own devices."""
    global _is_alone
    before, _is_alone = _is_alone, True
    try:
        yield
    finally:
        _is_alone = before


def is_first() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


@contextmanager
def watching_hosts() -> Iterator[None]:
    """Turn the failure of an exchange between hosts into an error that says what to do."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not are_joined() or "RESOURCE_EXHAUSTED" in str(error):
            raise
        raise HostLostError(
            "Another process of this run stopped answering, so the run has ended. If it was "
            "writing to a folder, `ngdag resume` on that folder goes on from the last checkpoint, "
            f"with any number of processes. JAX reported: {str(error).splitlines()[0]}"
        ) from error


@contextmanager
def failing_together() -> Iterator[None]:
    """Bad input on one process ends the others too, which would otherwise wait for it."""
    try:
        yield
    except InputError:
        gather(True)
        raise
    if (failed := np.flatnonzero(gather(False))).size:
        raise InputError(f"Process {failed[0]} could not start. Its own output says why.")


def gather(*values: float) -> np.ndarray:
    """(processes, values): what each process holds, so that all take the same decision."""
    if not are_joined():
        return np.array([values], float)
    with numerics(), watching_hosts():
        return np.asarray(multihost_utils.process_allgather(np.array(values, float)))


def gather_json(value: Any) -> list[Any]:
    """What each process holds."""
    if not are_joined():
        return [value]
    text = json.dumps(value).encode()
    padded = np.frombuffer(text.ljust(2 ** int(gather(len(text)).max()).bit_length()), np.uint8)
    with numerics(), watching_hosts():
        return [json.loads(own.tobytes()) for own in multihost_utils.process_allgather(padded)]


def with_common_seed(settings: SamplerSettings) -> SamplerSettings:
    if settings.seed is not None:
        return settings
    return replace(settings, seed=int(gather(secrets.randbits(32))[0, 0]))


def check_same_task(problems: Sequence[Problem], *settings: object) -> None:
    """Processes that were given different work would mix their chains without a sign."""
    if not are_joined():
        return
    described = repr([(problem.names, problem.settings) for problem in problems]) + repr(settings)
    # Hosts may round sums differently, so the data are compared loosely.
    found = gather(zlib.crc32(described.encode()), sum(np.abs(p.gram).sum() for p in problems))
    if np.ptp(found[:, 0]) or np.ptp(found[:, 1]) > 1e-9 * found[0, 1]:
        raise InputError(
            "The processes of this run were given different data or settings. Start each with "
            "the same command and files, changing only --process-id."
        )
