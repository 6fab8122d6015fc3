"""The score of any DAG, and the single changes to it that the data would reward most."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.packing import pack
from ngdag_jax.core.run import Run
from ngdag_jax.data.knowledge.graphs import read_graph
from ngdag_jax.data.names import listed, quoted
from ngdag_jax.models.node_model import NodeModel, node_model
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.posterior.structure.dag_probability import family_scores
from ngdag_jax.posterior.structure.extension import extension

_MOST_ADDITIONS = 20_000  # beyond so many pairs, those that the posterior favours most are tried
_LEAST_GAIN = 1e-4  # less is a tie between equivalent DAGs


def given_dag(run: Run, given: Any) -> np.ndarray:
    """A named graph, or one in any form that `read_graph` takes, as (source, target) bool."""
    names = run.problem.names
    if isinstance(given, str) and given in ("adjacencies", "median", "map", "cpdag"):
        return graphs.named_graph(run, given)
    if hasattr(given, "is_directed") and not given.is_directed():
        raise InputError("The graph has no directions. Give a DiGraph.")
    graph = replace(read_graph(given, "the graph", names), unsure=[])
    dag = graph.matrix(names, "The graph")
    if graph.undirected and (directed := extension(dag)) is not None:
        chosen = [
            f"{quoted(names[u])} -> {quoted(names[v])}" for u, v in np.argwhere(directed & dag.T)
        ]
        graph.warnings.append(
            f"The graph leaves directions open, so one DAG of its class was scored, with "
            f"{listed(chosen)}. Another may score differently; direct those edges to choose."
        )
        dag = directed
    for message in graph.warnings:
        warnings.warn(message, DataWarning, stacklevel=3)
    return dag


def score_dag(run: Run, dag: np.ndarray) -> dict[str, Any]:
    """Of a (source, target) bool DAG, on the scale of `Run.log_posterior`."""
    problem, names = run.problem, run.problem.names
    model = node_model(problem)
    if reason := model.no_closed_form:
        raise InputError(
            f"A DAG of this fit has no score of its own, since {reason}. Compare its edges with "
            "`edge_probabilities`."
        )
    if dropped := graphs.median_model(dag.astype(float)).dropped:
        source, target = dropped[0]
        raise InputError(
            f"The graph is not a DAG: {quoted(names[source])} -> {quoted(names[target])} closes a "
            "cycle, or is there both ways. Remove an edge of each cycle, and direct every edge."
        )
    own = family_scores(model, np.arange(problem.nodes), dag.T)
    allowed = (dag >= problem.required).all() and dag.sum(axis=0).max() <= problem.max_parents
    log_posterior = own.sum() + problem.edge_log_odds[dag].sum() if allowed else -np.inf
    return {
        "log_marginal_likelihood": float(own.sum()),
        "log_posterior": float(log_posterior),
        "log_posterior_of_map": run.best_log_posterior,
        "disagreements": _improvements(run, model, dag, own),
    }


def _improvements(run: Run, model: NodeModel, dag: np.ndarray, own: np.ndarray) -> pd.DataFrame:
    """The additions, removals and reversals that keep a DAG and raise its log posterior."""
    problem, probability = run.problem, run.edge_probabilities
    reaches = graphs.ancestor_probabilities(pack(dag)) > 0
    possible = np.isfinite(problem.edge_log_odds) & (dag.sum(axis=0) < problem.max_parents)
    removable = dag & ~problem.required
    addable = possible & ~dag & ~reaches.T
    if addable.sum() > _MOST_ADDITIONS:
        either = np.where(addable, probability + probability.T, 0)
        addable &= either > np.partition(either.ravel(), -_MOST_ADDITIONS)[-_MOST_ADDITIONS]
    by_longer_path = dag.astype(np.float32) @ reaches.astype(np.float32) > 0
    reversible = removable & possible.T & ~by_longer_path

    sources, targets = np.nonzero(addable | removable | reversible.T)
    families = dag.T[targets]
    families[np.arange(len(sources)), sources] ^= True
    gain = np.zeros(dag.shape)
    gain[sources, targets] = family_scores(model, targets, families) - own[targets]
    odds = problem.edge_log_odds[sources, targets]
    gain[sources, targets] += np.where(dag[sources, targets], -odds, odds)

    changes = np.array(
        [np.where(addable, gain, 0), np.where(removable, gain, 0), np.zeros(dag.shape)]
    )
    changes[2][reversible] = gain[reversible] + gain.T[reversible]
    kind, sources, targets = np.nonzero(changes > _LEAST_GAIN)
    names = np.array(problem.names, object)
    table = pd.DataFrame(
        {
            "source": names[sources],
            "target": names[targets],
            "change": np.array(["add", "remove", "reverse"])[kind],
            "log_posterior_gain": changes[kind, sources, targets],
            "probability": probability[sources, targets],
            "adjacency_probability": graphs.skeleton_probabilities(probability)[sources, targets],
        }
    )
    return table.sort_values(
        "log_posterior_gain", ascending=False, kind="stable", ignore_index=True
    )
