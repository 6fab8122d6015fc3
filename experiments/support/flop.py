"""FLOP, a search over orders for the DAG with the best BIC, from the package flopsearch."""

import time

import numpy as np

from ngdag_jax.core.errors import InputError

PENALTY = 2.0
RESTARTS = 50  # flopsearch 0.3.0 never returns if it is given a timeout instead


def learn(data: np.ndarray) -> tuple[np.ndarray, float]:
    """The CPDAG, with undirected edges set both ways, and the CPU seconds that it took."""
    try:
        from flopsearch import flop
    except ImportError as error:
        raise InputError(
            "This needs flopsearch. Install it with: pip install -e '.[experiments]'"
        ) from error
    start = time.process_time()
    graph = flop(np.ascontiguousarray(data), PENALTY, restarts=RESTARTS)
    return np.asarray(graph) != 0, time.process_time() - start
