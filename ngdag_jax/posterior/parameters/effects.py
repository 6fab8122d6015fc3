"""Total causal effects, averaged over graphs and parameters."""

import numpy as np
import pandas as pd
from scipy import sparse

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import Names
from ngdag_jax.posterior.parameters.coefficients import interval_tail
from ngdag_jax.posterior.parameters.weighted_dags import path_sums, weighted_batches
from ngdag_jax.posterior.selection import node_positions


def effects(run: Run, do: Names, on: Names | None = None, level: float = 0.9) -> pd.DataFrame:
    """The change in each target for a unit change in each source, when all of `do` are set.

    A DAG with no open path from source to target counts with an effect of exactly 0, in the
    mean and in the central interval. Targets default to every variable that is not set.
    """
    tail = interval_tail(level)
    names, nodes = run.problem.names, run.problem.nodes
    sources = node_positions(names, do, "do")
    free = np.setdiff1d(np.arange(nodes), sources)
    if not len(free):
        raise InputError("do sets every variable, so none can respond. Leave at least one out.")
    targets = free if on is None else node_positions(names, on, "on")
    if len(both := np.intersect1d(sources, targets)):
        raise InputError(
            f"{names[both[0]]!r} is in both do and on, and a variable that is set cannot respond. "
            "Remove it from one of them."
        )

    count = run.log_posterior.size
    mean, reached = np.zeros((2, len(sources), len(targets)))
    samples: list[list[sparse.csr_array]] = [[] for _ in sources]
    # Setting a variable deletes its equation, so only the free ones are drawn.
    for _, dags in weighted_batches(run, free, np.arange(count)):
        # A path meets each equation once, and equations are independent given the DAG. So the
        # mean coefficients give the mean effect, free of the noise of the parameter draws.
        expected = dags.links(dags.expected, nodes)
        drawn = dags.links(dags.coefficient, nodes)
        present = dags.links(np.ones(len(dags.dag), bool), nodes)
        for row, source in enumerate(sources):
            starts = dags.rows(source, nodes)
            mean[row] += _totals(expected, starts, nodes)[:, targets].sum(axis=0)
            reached[row] += _totals(present, starts, nodes)[:, targets].sum(axis=0)
            samples[row].append(_totals(drawn, starts, nodes)[:, targets])

    lower, upper = np.hstack(
        [np.quantile(sparse.vstack(parts).toarray(), [tail, 1 - tail], axis=0) for parts in samples]
    )
    return pd.DataFrame(
        {
            "source": [names[source] for source in sources for _ in targets],
            "target": [names[target] for _ in sources for target in targets],
            "mean": mean.ravel() / count,
            "lower": lower,
            "upper": upper,
            "probability_nonzero": reached.ravel() / count,
        }
    )


def _totals(links: sparse.csr_array, starts: np.ndarray, nodes: int) -> sparse.csr_array:
    """(dag, target) sums over the paths from each DAG's start."""
    sums = path_sums(links, starts)
    return sparse.csr_array((sums.data, sums.indices % nodes, sums.indptr), (len(starts), nodes))
