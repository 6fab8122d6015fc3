"""Running chunks on every core, device and host."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ngdag_jax.backend.hardware import Hardware, devices_of
from ngdag_jax.backend.hosts import are_joined, watching_hosts
from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.mcmc.kernel import cycles
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, advance

Task = tuple[Batch, ChunkSchedule]


class Executor:
    """Runs batches in stacks of `stack_size`, each stack a `vmap` on one core or device.

    One CPU device spreads no work over its cores, so threads do. Several devices are sharded.
    """

    def __init__(self, sampler: str, hardware: Hardware, stack_size: int) -> None:
        self._sampler = sampler
        self._stack_size = stack_size
        self._is_cpu = hardware.is_cpu
        self._mesh = None
        if hardware.devices > 1 or not hardware.is_cpu:
            self._mesh = Mesh(np.array(devices_of(hardware.kind)), ("batches",))
        self._threads = ThreadPoolExecutor(hardware.workers)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def run(self, tasks: list[Task]) -> Iterator[tuple[int, ChunkResult]]:
        """Each task's position and result, in an order that depends on the tasks alone."""
        by_program: dict[Any, dict[bytes, list[int]]] = defaultdict(lambda: defaultdict(list))
        for position, (batch, schedule) in enumerate(tasks):
            leaves, tree = jax.tree.flatten(batch)
            shares = () if self._is_cpu else tuple(schedule.shares)
            program = (tree, tuple(leaf.shape for leaf in leaves), shares)
            by_program[program][np.hstack(schedule).tobytes()].append(position)
        for by_schedule in by_program.values():
            stacks = [
                part for same in by_schedule.values() for part in _split(same, self._stack_size)
            ]
            calls = _split(stacks, 1 if self._mesh is None else self._mesh.size)
            # Collectives must start in the same order on every host.
            apply = self._threads.map if self._mesh is None else map
            results = apply(lambda call: self._call(tasks, call), calls)
            for call, result in zip(calls, results, strict=True):
                for device, stack in enumerate(call):
                    for member, position in enumerate(stack):
                        yield position, _member(result, device * self._stack_size + member)

    def _call(self, tasks: list[Task], stacks: list[list[int]]) -> ChunkResult:
        """Run one stack on each device. Repeats fill the places that are left."""
        stacks = _fill(stacks, 1 if self._mesh is None else self._mesh.size)
        batches = [
            tasks[position][0] for stack in stacks for position in _fill(stack, self._stack_size)
        ]
        arguments = (_stack(batches), _stack([tasks[stack[0]][1] for stack in stacks]))
        with numerics(), watching_hosts():
            result = self._advance(*arguments) if self._is_cpu else self._queue_cycles(*arguments)
            if are_joined():
                return multihost_utils.process_allgather(result, tiled=True)
            return jax.tree.map(np.asarray, result)

    def _advance(self, *arguments: Any) -> ChunkResult:
        if self._mesh is not None:
            arguments = jax.tree.map(self._distribute, arguments)
        return compiled(advance, arguments, (self._sampler,), self._mesh)(*arguments)

    def _queue_cycles(self, batches: Batch, schedules: ChunkSchedule) -> ChunkResult:
        """Nothing here waits for the device. A cycle past a device's own chunk changes nothing."""
        arguments = jax.tree.map(
            self._distribute, (batches, schedules, cycles.first_state(batches, schedules))
        )
        shares = tuple(schedules.shares[0].tolist())
        program = compiled(cycles.advance_cycle, arguments, (shares,), self._mesh, "plain", (2,))
        *fixed, progress = arguments
        for _ in range(cycles.cycle_count(schedules)):
            progress = program(*fixed, progress)
        return progress.result

    def _distribute(self, array: np.ndarray) -> jax.Array:
        assert self._mesh is not None
        sharding = NamedSharding(self._mesh, PartitionSpec("batches"))
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])


def _split(items: list, size: int) -> list[list]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _fill(items: list, size: int) -> list:
    return items + items[-1:] * (size - len(items))


def _stack(trees: list) -> Any:
    if len(trees) == 1:
        return jax.tree.map(lambda array: np.asarray(array)[None], trees[0])
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def _member(result: ChunkResult, index: int) -> ChunkResult:
    return jax.tree.map(lambda array: array[index], result)
