"""Keeping every core or GPU busy with replicates. A finished one gives its place to the next."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import jax
import numpy as np

from ngdag_jax.backend.hardware import Hardware, devices_of
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.mcmc.bulk.stacks import CpuStack, GpuStack, Stack
from ngdag_jax.mcmc.bulk.state import FINISHED, SAMPLING, Peak, Replicate
from ngdag_jax.mcmc.bulk.transfer import as_replicate, update_job
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.loop import CHUNK_SECONDS, WARMUP_SHARE, timed

SPARE_STACKS = 2  # on a CPU, so that a core has work while the host ends and starts replicates

NumberedJob = tuple[int, Job]  # with its position


@dataclass(eq=False)
class _Lane:
    """A stack and who is in it. Only replicates of one shape can share its programs."""

    number: int
    shape: Hashable = None
    stack: Stack | None = None
    held: dict[int, NumberedJob] = field(default_factory=dict)  # by place


class _Call(NamedTuple):
    stages: np.ndarray  # by place
    is_leaving: np.ndarray
    seconds: float
    compile_seconds: float


class BulkDriver:
    def __init__(
        self, hardware: Hardware, stack_size: int, new_jobs: Iterator[NumberedJob]
    ) -> None:
        self._hardware, self._stack_size, self._new_jobs = hardware, stack_size, new_jobs
        self._waiting: dict[Hashable, list[tuple[NumberedJob, Replicate]]] = defaultdict(list)

    def run(self, interrupted: Callable[[], bool]) -> Iterator[tuple[int, Job, Peak | None]]:
        """Each job as it leaves, with the result of its MAP search if it got so far."""
        workers = self._hardware.workers
        idle = list(map(_Lane, range(workers + SPARE_STACKS * self._hardware.is_cpu)))
        running: dict[Future, _Lane] = {}
        with ThreadPoolExecutor(workers) as threads:
            while True:
                for lane in idle:
                    if not interrupted():
                        self._fill(lane)
                    if lane.held:
                        running[threads.submit(_advance, lane)] = lane
                if not running:
                    return
                finished = wait(running, return_when=FIRST_COMPLETED).done.pop()
                sharing, idle = min(workers, len(running)), [running.pop(finished)]
                yield from _leavers(idle[0], finished.result(), sharing, interrupted())

    def _fill(self, lane: _Lane) -> None:
        while not lane.held or (lane.stack is not None and len(lane.held) < lane.stack.size):
            if (found := self._next(lane.shape if lane.held else None)) is None:
                return
            numbered, replicate = found
            with timed([numbered[1]], "setup"):
                if lane.stack is None or lane.shape != _shape(replicate):
                    lane.shape, lane.stack = _shape(replicate), self._new_stack(lane, replicate)
                place = min(set(range(lane.stack.size)) - set(lane.held))
                lane.stack.put(place, replicate)
            lane.held[place] = numbered

    def _next(self, shape: Hashable) -> tuple[NumberedJob, Replicate] | None:
        """The next replicate of such a shape, or of any."""
        while True:
            for own, waiting in self._waiting.items():
                if waiting and shape in (None, own):
                    return waiting.pop(0)
            is_crowded = sum(map(len, self._waiting.values())) >= self._stack_size
            if is_crowded or (numbered := next(self._new_jobs, None)) is None:
                return None
            replicate = as_replicate(numbered[1])
            self._waiting[_shape(replicate)].append((numbered, replicate))

    def _new_stack(self, lane: _Lane, like: Replicate) -> Stack:
        if self._hardware.is_cpu:
            return CpuStack(like)
        return GpuStack(like, self._stack_size, devices_of("gpu")[lane.number])


def _shape(replicate: Replicate) -> Hashable:
    leaves, tree = jax.tree.flatten(replicate)
    return tree, tuple(leaf.shape for leaf in leaves)


def _advance(lane: _Lane) -> _Call:
    assert lane.stack is not None
    limit = min(job.plan.max_seconds or inf for _, job in lane.held.values())
    started, compiling = time.perf_counter(), compile_seconds()
    stages, is_leaving = lane.stack.advance(min(CHUNK_SECONDS, limit / 20))
    compiled_for = 0.0 if isinstance(lane.stack, CpuStack) else compile_seconds() - compiling
    seconds = max(0.0, time.perf_counter() - started - compiled_for)
    return _Call(stages, is_leaving, seconds, compiled_for)


def _leavers(
    lane: _Lane, call: _Call, sharing: int, interrupted: bool
) -> Iterator[tuple[int, Job, Peak | None]]:
    """The host's loop ends those whose time is up."""
    assert lane.stack is not None
    stages, is_leaving, seconds, compiled_for = call
    sharing *= len(lane.held)
    for place, (position, job) in list(lane.held.items()):
        job.spend("sampling", seconds / sharing)
        job.spend("compile", compiled_for / sharing)
        allowed = (job.plan.max_seconds or inf) * (WARMUP_SHARE if stages[place] < SAMPLING else 1)
        if is_leaving[place] or interrupted or job.seconds["sampling"] >= allowed:
            del lane.held[place]
            with timed([job], "diagnostics"):
                update_job(job, replicate := lane.stack.take(place))
                if job.check_is_due:
                    job.check()
            yield position, job, replicate.peak if replicate.stage == FINISHED else None
