"""Kept DAGs with drawn parameters, held as edge lists so that size follows the number of edges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.models.environments.changes import Equations, group_means
from ngdag_jax.models.linear_gaussian.draws import draw_coefficients, draw_variances
from ngdag_jax.models.linear_gaussian.families import (
    Conditionals,
    conditionals,
    draw_on_host,
    drawn_families,
    kept_dags,
)
from ngdag_jax.scoring.family_posterior import Members

_BATCH = 1024
_BATCH_ENTRIES = 2**18
_PARAMETER_STREAM = 1  # keeps these random numbers apart from the sampler's


class WeightedDags(NamedTuple):
    """Draws of (D, -L) for some nodes of some DAGs, on the scale of the values."""

    variances: np.ndarray  # (dag, chosen node)
    dag: np.ndarray  # (edge,) for each edge into a chosen node, as are the rest
    source: np.ndarray
    target: np.ndarray
    coefficient: np.ndarray
    expected: np.ndarray  # the coefficient's mean given the DAG

    def links(self, weights: np.ndarray, nodes: int) -> sparse.csr_array:
        """All DAGs as one block-diagonal matrix, with `weights` on the edges."""
        size, offset = len(self.variances) * nodes, self.dag * nodes
        return sparse.csr_array(
            (weights, (offset + self.source, offset + self.target)), shape=(size, size)
        )

    def rows(self, chosen: np.ndarray, nodes: int) -> np.ndarray:
        """The rows of `links` that belong to these nodes, DAG by DAG."""
        return (np.arange(len(self.variances))[:, None] * nodes + chosen).ravel()

    def responses(
        self, problem: Problem, weights: np.ndarray, held: np.ndarray, horizon: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From sources to (dag, variable, horizon, source) sums over paths.

        The `held` variables are set once, and then follow their own equations again. Boolean
        weights give reachability.
        """
        nodes, now, count = problem.nodes, problem.variables, len(self.variances)
        first = _generations(self.links(weights * ~np.isin(self.target, held), nodes))
        later = _generations(self.links(weights, nodes)) if horizon else []

        def respond(sources: np.ndarray) -> np.ndarray:
            state = np.zeros((count, nodes, len(sources)), weights.dtype)
            state[:, sources, np.arange(len(sources))] = 1
            found = np.empty((count, now, horizon + 1, len(sources)), weights.dtype)
            for step in range(horizon + 1):
                if step:
                    state = np.hstack([np.zeros_like(state[:, :now]), state[:, :-now]])
                flat = state.reshape(count * nodes, -1)
                for ready, links in later if step else first:
                    flat[ready] += links @ flat
                found[:, :, step] = state[:, :now]
            return found

        return respond


def draw_weighted_dags(
    run: Run, nodes: np.ndarray, numbers: np.ndarray, random: np.random.Generator | None
) -> WeightedDags:
    """Draw the parameters of `nodes` in the kept DAGs with these numbers.

    Without `random`, a node of a DAG gets the same values in every call.
    """
    problem, families = drawn_families(run, nodes, numbers)
    unit = run.problem.unit
    variances = np.empty(families.of_dag.shape)
    edges = []
    entropy = np.random.SeedSequence(run.settings["seed"], spawn_key=(_PARAMETER_STREAM,))
    with numerics():
        for batch in conditionals(problem, families):
            place = np.full(len(families.node), -1, np.int32)
            place[batch.family] = np.arange(len(batch.family))
            dag, column = np.nonzero(place[families.of_dag] >= 0)
            which, node = place[families.of_dag[dag, column]], nodes[column]
            address = np.column_stack([numbers[dag], node]).astype(np.uint32)
            if random is None:
                variance, coefficients = _draw(entropy.generate_state(2), address, batch, which)
            else:
                variance, coefficients = draw_on_host(batch, which, random)

            variances[dag, column] = variance * unit[node] ** 2
            source = batch.parents[which]
            ratio = unit[node, None] / unit[source]
            size = source.shape[1]
            ends = dag.repeat(size), source.ravel(), node.repeat(size)
            edges.append(
                (*ends, (coefficients * ratio).ravel(), (batch.mean[which] * ratio).ravel())
            )
    return WeightedDags(variances, *map(np.concatenate, zip(*edges, strict=True)))


def lines_by_condition(
    run: Run, numbers: np.ndarray, random: np.random.Generator
) -> list[tuple[WeightedDags, np.ndarray]]:
    """For each environment, draws of every node's line and their (dag, q) intercepts."""
    problem, unit, sums, table = run.problem, run.problem.unit, run.completed_sums, 0 * numbers
    assert run.changes is not None
    if sums is not None:
        distinct, table = np.unique(numbers, return_inverse=True)
        sums = sums.reshape(-1, *sums.shape[2:])[distinct]
    equations, dags, edges = Equations(problem, sums), kept_dags(run)[numbers], []
    changes = run.changes.reshape(-1, *run.changes.shape[2:])[numbers]
    variances, intercepts = np.ones((2, *changes.shape))
    for node, means in enumerate(group_means(problem)[problem.group[: problem.variables]]):
        members = Members.of(node, unpack_rows(dags[:, node], problem.nodes))
        lines = equations.draw(table * problem.nodes + node, members, changes[:, node], random)
        offset = np.vecdot(lines.coefficients, means[members.node[:, None, :-1]]) - means[node]
        intercepts[:, node] = (lines.intercept + offset) * unit[node]
        variances[:, node] = np.square(lines.deviation * unit[node])
        dag, slot = np.nonzero(members.is_used[:, :-1])
        source = members.node[dag, slot]
        slopes = lines.coefficients[dag, :, slot] * unit[node] / unit[source, None]
        edges.append((dag, source, np.full(len(dag), node), slopes))
    dag, source, target, slopes = map(np.concatenate, zip(*edges, strict=True))
    return [
        (WeightedDags(variances[..., place], dag, source, target, own, own), intercepts[..., place])
        for place, own in enumerate(slopes.T)
    ]


def path_sums(links: sparse.csr_array, starts: np.ndarray) -> sparse.csr_array:
    """Rows `starts` of (I - links)⁻¹ for an acyclic graph: products of weights, summed over paths.

    Unlike a dense solve, this leaves exact zeros where there is no path, and a huge weight
    spoils no sum that it is not part of. Boolean links give reachability.
    """
    count = len(starts)
    ones = np.ones(count, links.dtype)
    total = sparse.csr_array((ones, starts, np.arange(count + 1)), shape=(count, links.shape[0]))
    frontier = total
    while (frontier := frontier @ links).nnz:
        total = total + frontier
    return total


def _generations(links: sparse.csr_array) -> list[tuple[np.ndarray, sparse.csr_array]]:
    """The nodes that have parents, in sets that follow their parents, with the links into them."""
    into, edges = links.T.tocsr(), links.tocoo()
    sources, targets, found = edges.row, edges.col, []
    while len(sources):
        unfinished = np.zeros(links.shape[0], bool)
        unfinished[targets] = True
        waiting = np.zeros_like(unfinished)
        waiting[targets[unfinished[sources]]] = True
        ready = np.flatnonzero(unfinished & ~waiting)
        found.append((ready, into[ready]))
        sources, targets = sources[waiting[targets]], targets[waiting[targets]]
    return found


def _draw(
    seed: np.ndarray, address: np.ndarray, batch: Conditionals, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Variances and coefficients at each address, whose family is row `which` of the batch."""

    def variance_arguments(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        family = which[rows]
        law = batch.order[family], batch.a[family], batch.b[family]
        return seed, address[rows], *law

    variance = _in_batches(draw_variances, variance_arguments, len(which), _BATCH)
    size = batch.mean.shape[1]
    if size == 0:
        return variance, np.empty((len(which), 0))

    # The padding follows from the family alone, so a selection cannot change its numbers.
    slots = 4
    while slots < size:
        slots *= 4
    spare = (0, slots - size)
    mean, root = np.pad(batch.mean, [(0, 0), spare]), np.pad(batch.root, [(0, 0), spare, spare])

    def coefficient_arguments(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        family = which[rows]
        return seed, address[rows], variance[rows], mean[family], root[family]

    length = min(_BATCH, max(1, _BATCH_ENTRIES // slots**2))
    padded = _in_batches(draw_coefficients, coefficient_arguments, len(which), length)
    return variance, padded[:, :size]


def _in_batches(
    function: Callable, arguments: Callable[[np.ndarray], tuple], count: int, length: int
) -> np.ndarray:
    """Run `function` on the arguments of `length` rows at a time, padding with the last row."""
    rows = np.minimum(np.arange(-(-count // length) * length), count - 1).reshape(-1, length)
    program = compiled(function, arguments(rows[0]))
    return np.concatenate([np.asarray(program(*arguments(batch))) for batch in rows])[:count]
