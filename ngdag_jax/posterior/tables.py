"""Summaries of a run as labelled tables."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import unpack
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import name_text
from ngdag_jax.posterior.checks.findings import edges_in_doubt
from ngdag_jax.posterior.parameters.coefficients import edge_coefficients
from ngdag_jax.posterior.selection import checked_count, checked_share
from ngdag_jax.posterior.structure import graphs
from ngdag_jax.posterior.structure.dag_probability import dag_probabilities
from ngdag_jax.posterior.units import effect_units

PLAUSIBLE = 0.05
LEVEL = 0.9

Graph: TypeAlias = Literal["adjacencies", "median", "map", "cpdag"] | pd.DataFrame


def labelled(matrix: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """A (q, q) matrix with names on both axes, and 0/1 in place of False/True."""
    values = matrix.astype(int) if matrix.dtype == bool else matrix
    return pd.DataFrame(values, index=list(names), columns=list(names), copy=True)


def chosen_graph(run: Run, graph: Graph) -> np.ndarray:
    if isinstance(graph, str):
        return graphs.named_graph(run, graph)
    return unlabelled_graph(graph, run.problem.names)


def unlabelled_graph(graph: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """A user's 0/1 frame as (q, q) bool, in the order of `names`."""
    if not isinstance(graph, pd.DataFrame) or any(
        sorted(map(name_text, axis)) != sorted(names) for axis in graph.axes
    ):
        raise InputError(
            "A graph must be 'adjacencies', 'median', 'map', 'cpdag' or a DataFrame with each "
            "variable's name once on both axes, as `median_dag` returns it."
        )
    ordered = pd.DataFrame(graph.to_numpy(), *(list(map(name_text, axis)) for axis in graph.axes))
    ordered = ordered.loc[list(names), list(names)]
    if not ordered.isin([0, 1]).all(axis=None) or ordered.to_numpy(bool).diagonal().any():
        raise InputError(
            "A graph must hold only 0 and 1, with 0 on the diagonal. To make one from "
            "probabilities, compare them with a threshold."
        )
    return ordered.to_numpy(bool)


def adjacency_table(run: Run, threshold: float = 0.5) -> pd.DataFrame:
    """The pairs whose adjacency probability is above `threshold`, likelier direction first."""
    probabilities = run.edge_probabilities
    either = graphs.skeleton_probabilities(probabilities)
    first, second = _ranked(np.triu(either > checked_share("threshold", threshold), 1), either)
    backwards = probabilities[second, first] > probabilities[first, second]
    sources, targets = np.where(backwards, second, first), np.where(backwards, first, second)
    map_class = graphs.named_graph(run, "cpdag")
    return _pairs(run, sources, targets).assign(
        adjacency_probability=either[sources, targets],
        probability=probabilities[sources, targets],
        reverse_probability=probabilities[targets, sources],
        directed=~graphs.adjacency_graph(probabilities, threshold)[targets, sources],
        reversible_in_map=map_class[sources, targets] & map_class[targets, sources],
        in_doubt=edges_in_doubt(run, run.checks)[sources, targets],
        adjacency_mcse=run.diagnostics.skeleton_mcse[sources, targets],
    )


def edge_table(run: Run, min_probability: float = PLAUSIBLE, level: float = LEVEL) -> pd.DataFrame:
    """The plausible edges, most probable first, each with its coefficient when it is there."""
    probabilities = run.edge_probabilities
    plausible = probabilities >= checked_share("min_probability", min_probability)
    plausible &= ~np.eye(run.problem.nodes, dtype=bool)
    sources, targets = _ranked(plausible, probabilities)
    mean, lower, upper = edge_coefficients(run, sources, targets, level)
    return _pairs(run, sources, targets).assign(
        probability=probabilities[sources, targets],
        mcse=run.diagnostics.edge_mcse[sources, targets],
        adjacency_probability=graphs.skeleton_probabilities(probabilities)[sources, targets],
        coefficient=mean,
        lower=lower,
        upper=upper,
        direction_settled=graphs.sure_directions(probabilities)[sources, targets],
        unit=effect_units(run.problem, sources, targets),
        adjacency_mcse=run.diagnostics.skeleton_mcse[sources, targets],
    )


def discovery_table(run: Run, rate: float, directed: bool) -> pd.DataFrame:
    """The edges or adjacencies selected at a Bayesian false discovery rate."""
    claims = run.edge_probabilities
    if not directed:
        claims = np.triu(graphs.skeleton_probabilities(claims), 1)
    sources, targets = _ranked(graphs.discoveries(claims, checked_share("fdr", rate)), claims)
    chosen = claims[sources, targets]
    if not directed:
        forwards, back = run.edge_probabilities[[sources, targets], [targets, sources]]
        sources, targets = np.where(back > forwards, [targets, sources], [sources, targets])
    return _pairs(run, sources, targets).assign(
        **{"probability" if directed else "adjacency_probability": chosen},
        fdr=np.cumsum(1 - chosen) / np.arange(1, len(chosen) + 1),
        direction_settled=graphs.sure_directions(run.edge_probabilities)[sources, targets],
    )


def dag_table(run: Run, count: int) -> pd.DataFrame:
    """The best-scoring DAGs seen, ranked from 1."""
    ranked = graphs.ranked_dags(run, checked_count("k", count, least=1))
    names = run.problem.names
    edges = [
        [(names[source], names[target]) for source, target in np.argwhere(unpack(parents))]
        for parents in ranked.parents
    ]
    return pd.DataFrame(
        {
            "log_posterior": ranked.log_posterior,
            "probability": dag_probabilities(run, ranked.log_posterior),
            "visit_frequency": ranked.frequency,
            "n_edges": [len(each) for each in edges],
            "edges": edges,
        },
        index=pd.RangeIndex(1, len(edges) + 1, name="rank"),
    )


def scalar_diagnostics(run: Run) -> pd.DataFrame:
    """R-hat, ESS and MCSE of the log posterior and the edge count, and the worst over edges."""
    diagnostics = run.diagnostics
    worst = {
        "rhat": np.fmax.reduce(diagnostics.edge_rhat, axis=None),
        "ess": np.fmin.reduce(diagnostics.edge_ess, axis=None),
        "mcse": diagnostics.edge_mcse.max(),
    }
    rows = {**diagnostics.scalars, "worst_edge": worst}
    return pd.DataFrame.from_dict(rows, orient="index")[["rhat", "ess", "mcse"]].astype(float)


def worst_edges(run: Run) -> np.ndarray:
    """(2, m) ends of the edges seen: those in dispute first, then by MCSE, or if exact by doubt."""
    disputed = np.array(run.diagnostics.disagreements, int).reshape(-1, 2).T
    chances = run.edge_probabilities
    others = chances > 0
    others[*disputed] = False
    errors = chances * (1 - chances) if run.is_exact else run.diagnostics.edge_mcse
    return np.hstack([disputed, _ranked(others, errors)])


def edge_diagnostics(run: Run) -> pd.DataFrame:
    """Every edge that was seen, worst first."""
    diagnostics, (sources, targets) = run.diagnostics, worst_edges(run)
    by_chain = run.chain_edge_probabilities
    return _pairs(run, sources, targets).assign(
        probability=run.edge_probabilities[sources, targets],
        mcse=diagnostics.edge_mcse[sources, targets],
        rhat=diagnostics.edge_rhat[sources, targets],
        ess=diagnostics.edge_ess[sources, targets],
        lowest_chain=by_chain.min(axis=0)[sources, targets].astype(float),
        highest_chain=by_chain.max(axis=0)[sources, targets].astype(float),
        disagrees=np.arange(len(sources)) < len(diagnostics.disagreements),
        settled=lambda table: ~table["disagrees"] & (table["mcse"] <= run.settings["tolerance"]),
        adjacency_mcse=diagnostics.skeleton_mcse[sources, targets],
        adjacency_settled=diagnostics.skeleton_settled[sources, targets],
    )


def _ranked(chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.nonzero(chosen)
    order = np.argsort(-values[rows, columns], kind="stable")
    return rows[order], columns[order]


def _pairs(run: Run, sources: np.ndarray, targets: np.ndarray) -> pd.DataFrame:
    names = pd.Index(run.problem.names)
    return pd.DataFrame({"source": names[sources], "target": names[targets]})
