"""Places for replicates on a device. All in one stack advance in the same calls."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.mcmc.bulk import program
from ngdag_jax.mcmc.bulk.state import FINISHED, Replicate
from ngdag_jax.mcmc.kernel import cycles

FIRST_CHUNKS = 8


class Stack(Protocol):
    size: int

    def put(self, place: int, replicate: Replicate) -> None: ...

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """For about so long. Returns each place's stage, and whether its replicate is leaving."""

    def take(self, place: int) -> Replicate:
        """In NumPy arrays. The place stands still from then on."""


class CpuStack:
    """One replicate, since on a core a wider stack runs at the pace of its largest family."""

    size = 1

    def __init__(self, like: Replicate) -> None:
        self._replicate, self._chunk_seconds = like, 0.0
        self._program = compiled(program.advance, (like, np.int64(0)), form="mixed")

    def put(self, place: int, replicate: Replicate) -> None:
        self._replicate = replicate

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        most = seconds // self._chunk_seconds + 1 if self._chunk_seconds else FIRST_CHUNKS
        started = time.perf_counter()
        with numerics():
            self._replicate, chunks = self._program(self._replicate, np.int64(most))
        self._chunk_seconds = 1 / int(chunks) * (time.perf_counter() - started)
        return _flags(self._replicate)

    def take(self, place: int) -> Replicate:
        return jax.tree.map(np.asarray, self._replicate)


class GpuStack:
    """Replicates on a `vmap` axis, each at its own stage. A call is one chunk for each."""

    def __init__(self, like: Replicate, size: int, device: jax.Device) -> None:
        self.size, self._shares = size, tuple(like.task.shares.tolist())
        self._mesh = Mesh(np.array([device]), ("batches",))
        self._stack = self._placed(like._replace(needs_host=np.True_), size)

    def put(self, place: int, replicate: Replicate) -> None:
        self._stack = self._call(_put, self._stack, self._placed((np.int64(place), replicate)))

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        batches, schedules, progress = self._call(program.start_chunks, self._stack)
        cycle = self._compiled(cycles.advance_cycle, (batches, schedules, progress), self._shares)
        with numerics():
            for _ in range(cycles.cycle_count(jax.device_get(schedules))):
                progress = cycle(batches, schedules, progress)
        self._stack = self._call(program.end_chunks, self._stack, progress.result)
        return _flags(self._stack)

    def take(self, place: int) -> Replicate:
        taken, self._stack = self._call(_take, self._stack, self._placed(np.int64(place)))
        return jax.tree.map(lambda array: np.asarray(array)[0], taken)

    def _placed(self, tree: Any, copies: int = 1) -> Any:
        stacked = jax.tree.map(lambda array: np.broadcast_to(array, (copies, *array.shape)), tree)
        with numerics():
            return jax.device_put(stacked, NamedSharding(self._mesh, PartitionSpec("batches")))

    def _compiled(self, function: Callable, arguments: tuple, *static: Any) -> Callable:
        return compiled(function, arguments, static, self._mesh, form="plain")

    def _call(self, function: Callable, *arguments: Any) -> Any:
        with numerics():
            return self._compiled(function, arguments)(*arguments)


def _flags(held: Replicate) -> tuple[np.ndarray, np.ndarray]:
    stages = np.atleast_1d(held.stage)
    return stages, np.atleast_1d(held.needs_host) | (stages == FINISHED)


def _put(stack: Replicate, newcomer: tuple[jax.Array, Replicate]) -> Replicate:
    place, replicate = newcomer
    return jax.tree.map(lambda held, new: held.at[place].set(new), stack, replicate)


def _take(stack: Replicate, place: jax.Array) -> tuple[Replicate, Replicate]:
    emptied = stack._replace(needs_host=stack.needs_host.at[place].set(True))
    return jax.tree.map(lambda held: jnp.take(held, place, axis=0), stack), emptied
