"""PC, GES and BOSS from causal-learn, behind one call."""

import random
import signal
import time
from typing import Any

import numpy as np

from ngdag_jax.core.errors import InputError

# GES and BOSS run with their defaults. PC also runs at the level that is usual for many nodes.
METHODS = ("pc-0.01", "pc-0.05", "ges", "boss")


def learn(
    method: str, data: np.ndarray, seed: int, max_seconds: float
) -> tuple[np.ndarray | None, float]:
    """The CPDAG, with undirected edges set both ways, and the CPU seconds that it took.

    The graph is None if `max_seconds` of CPU time pass first. That can happen to GES, which
    lists every subset of a node's undirected neighbours, and to PC on a graph with hubs.
    """
    try:
        from causallearn.search.ConstraintBased.PC import pc
        from causallearn.search.PermutationBased.BOSS import boss
        from causallearn.search.ScoreBased.GES import ges
    except ImportError as error:
        raise InputError(
            "The peers need causal-learn. Install it with: pip install -e '.[experiments]'"
        ) from error

    def give_up(*_: Any) -> None:
        raise TimeoutError

    random.seed(seed)  # BOSS shuffles with the global generator
    previous = signal.signal(signal.SIGPROF, give_up)
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, max_seconds)
    try:
        if method == "ges":
            graph = ges(data)["G"]
        elif method == "boss":
            graph = boss(data, verbose=False)
        else:
            graph = pc(data, alpha=float(method.removeprefix("pc-")), show_progress=False).G
    except TimeoutError:
        return None, time.process_time() - start
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    return _edges(graph.graph), time.process_time() - start


def _edges(marks: np.ndarray) -> np.ndarray:
    """`marks[i, j]` is the mark at i's end of its edge with j: -1 a tail, 1 an arrowhead."""
    return (marks == -1) | ((marks == 1) & (marks.T == 1))
