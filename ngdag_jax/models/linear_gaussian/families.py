"""The distinct families (a node with its parents) of the kept DAGs, and their posteriors.

Thousands of DAGs share few families, so each is factored once. This is done in NumPy and without
padding: every `ngdag fit` needs it, and should not wait for a compilation.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.models.environments.changes import Equations
from ngdag_jax.scoring.family_posterior import family_posterior
from ngdag_jax.scoring.gig import draw_gig_on_host

_BATCH_ENTRIES = 2**18


class KeptFamilies(NamedTuple):
    """Families in the order of their nodes. Those of one node are adjacent."""

    node: np.ndarray  # (family,)
    size: np.ndarray  # (family,) number of parents
    start: np.ndarray  # (family,) where its parents begin in `parents`
    parents: np.ndarray  # every family's parents, ascending, end to end
    of_dag: np.ndarray  # (dag, chosen node): the family of that node in that DAG
    group: np.ndarray | None = None  # (family,) its statistics, if they are not its node's


class Conditionals(NamedTuple):
    """For families of one size: D ~ GIG(order, a, b), coefficients ~ N(mean, D root rootᵀ)."""

    parents: np.ndarray  # (batch, size)
    order: np.ndarray  # (batch,)
    a: np.ndarray
    b: np.ndarray
    mean: np.ndarray  # (batch, size)
    root: np.ndarray  # (batch, size, size)
    log_factor: np.ndarray  # (batch,) the node score less the log of the GIG's integral
    family: np.ndarray = np.zeros(0, int)  # (batch,) ascending positions in `KeptFamilies`


def kept_dags(run: Run) -> np.ndarray:
    """(dag, target, words), where a DAG's number is chain × draws per chain + draw."""
    return run.parents.reshape(-1, *run.parents.shape[2:])


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position of each distinct row, and which of these each row is."""
    keys = table
    if table.shape[1] > 1:  # as bytes, which sorts far faster than `np.unique(axis=0)`
        keys = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")
    _, first, which = np.unique(keys[:, 0], return_index=True, return_inverse=True)
    return first, which


def drawn_families(
    run: Run, nodes: np.ndarray, numbers: np.ndarray
) -> tuple[Problem, KeptFamilies]:
    """Those of the kept DAGs with these numbers, and a problem that has their statistics.

    A DAG that was drawn with latent cells or environments has statistics of its own.
    """
    problem, groups = run.problem, None
    if run.completed_grams is not None:
        groups = numbers[:, None] * len(problem.rows) + problem.group[nodes]
        gram = run.completed_grams.reshape(-1, problem.nodes, problem.nodes)
        problem = replace(problem, gram=gram, rows=np.tile(problem.rows, run.log_posterior.size))
    elif run.changes is not None:
        changes = run.changes.reshape(-1, *run.changes.shape[2:])[np.ix_(numbers, nodes)]
        changes, owners = changes.reshape(-1, changes.shape[-1]), np.tile(nodes, len(numbers))
        sums = run.completed_sums
        if sums is not None:
            sums = sums.reshape(-1, *sums.shape[2:])[numbers]
            owners += problem.nodes * np.arange(len(numbers)).repeat(len(nodes))
        equations = Equations(problem, sums)
        first, which = distinct_rows(np.column_stack([equations.table[owners], changes]))
        gram, rows, _ = equations.shared(owners[first], changes[first])
        problem = replace(problem, gram=gram, rows=rows)
        groups = which.reshape(len(numbers), len(nodes))
    return problem, find_families(kept_dags(run)[numbers], nodes, groups)


def find_families(
    dags: np.ndarray, nodes: np.ndarray, groups: np.ndarray | None = None
) -> KeptFamilies:
    """The families of `nodes` in the packed (dag, target, words) graphs.

    Those with different (dag, chosen node) `groups` count as different.
    """
    index = np.empty((len(dags), len(nodes)), np.int32)
    owners, sizes, members, own_groups = [], [], [], []
    found = 0
    for column, node in enumerate(nodes):
        if groups is None:
            first, which = distinct_rows(dags[:, node])
        else:
            own = groups[:, column]
            first, which = distinct_rows(np.column_stack([dags[:, node], own.astype(np.uint64)]))
            own_groups.append(own[first])
        words = dags[first, node]
        index[:, column] = found + which
        found += len(first)
        owners.append(np.full(len(first), node))
        sizes.append(np.bitwise_count(words).sum(axis=1, dtype=np.int64))
        members.append(np.flatnonzero(unpack_rows(words, dags.shape[1])) % dags.shape[1])
    size = np.concatenate(sizes)
    start = np.cumsum(size) - size
    group = np.concatenate(own_groups) if own_groups else None
    return KeptFamilies(np.concatenate(owners), size, start, np.concatenate(members), index, group)


def conditionals(
    problem: Problem, families: KeptFamilies, wanted: np.ndarray | None = None
) -> Iterator[Conditionals]:
    """The posteriors of the families where `wanted` is true, in batches of bounded memory."""
    chosen = np.arange(len(families.node)) if wanted is None else np.flatnonzero(wanted)
    for size in np.unique(families.size[chosen]):
        alike = chosen[families.size[chosen] == size]
        step = max(1, _BATCH_ENTRIES // (size + 2) ** 2)
        for begin in range(0, len(alike), step):
            family = alike[begin : begin + step]
            parents = families.parents[families.start[family, None] + np.arange(size)]
            node = families.node[family]
            group = problem.group[node] if families.group is None else families.group[family]
            yield condition(problem, node, parents, group)._replace(family=family)


def condition(
    problem: Problem, node: np.ndarray, parents: np.ndarray, group: np.ndarray
) -> Conditionals:
    """The posteriors of (batch,) nodes with (batch, size) parents, on these groups' rows."""
    members = np.column_stack([parents, node])
    down, across = members[:, :, None], members[:, None, :]
    gram, rate = problem.gram[group[:, None, None], down, across], problem.rate[down, across]
    found = family_posterior(problem, gram, problem.rows[group], parents.shape[1], rate)
    order, a, b, log_factor = found.law
    return Conditionals(parents, order, a, b, *found.mean_and_root(), log_factor)


def draw_on_host(
    batch: Conditionals, which: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A variance and (size,) coefficients for each of these rows of the batch."""
    variance = draw_gig_on_host(batch.order[which], batch.a[which], batch.b[which], random)
    coefficients = batch.mean[which]
    for slot in range(coefficients.shape[1]):
        coefficients += batch.root[which, :, slot] * random.normal(0, np.sqrt(variance))[:, None]
    return variance, coefficients
