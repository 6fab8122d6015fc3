"""What an engine is: a way from a `Problem` to a `Run`, whose live state stays inside it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run

EXACT_NODES = 20  # within the exact engine's reach, whatever the table


class Progress(NamedTuple):
    text: str
    share: float | None = None  # of the present phase, from 0 to 1


class Snapshot(NamedTuple):
    """All that an engine needs to go on, sharing nothing that the engine will change."""

    engine: str
    problem: Problem
    state: dict[str, Any]  # arrays, numbers and strings, under the engine's own keys on disk


@dataclass(frozen=True)
class Control:
    """How the caller steers an engine at work."""

    started: float  # the `time.perf_counter()` from which the time limit counts
    interrupted: Callable[[], bool]
    # To be called about twice a second, at points where a snapshot can be taken.
    report: Callable[[Progress], None]


class NoResultError(Exception):
    """The engine was stopped before it had an answer. Its snapshot can still be resumed."""

    def __init__(self, message: str, interrupted: bool) -> None:
        super().__init__(message)
        self.interrupted = interrupted


class Engine(Protocol):
    name: ClassVar[str]

    def run(self, control: Control) -> Run:
        """Work until the goal, the time limit or an interruption. May raise `NoResultError`."""

    def snapshot(self) -> Snapshot: ...
