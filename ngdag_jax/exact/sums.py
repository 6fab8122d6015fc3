"""The sums over DAGs at one rate, and the probabilities that follow from them."""

from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import CHUNK, Workers, slices
from ngdag_jax.exact import blocks, layers
from ngdag_jax.exact.families import FamilyWeights, node_tables
from ngdag_jax.exact.orders import Lattice, Steps, prune
from ngdag_jax.scoring.extended import Extended
from ngdag_jax.scoring.subset_sums import log_subset_sums


class Sums(NamedTuple):
    lattice: Lattice
    tails: Extended  # B(R)
    steps: list[Steps]
    log_total: float  # log Z

    @property
    def pruning_error(self) -> float:
        """A bound on what pruning changed in any probability, and in `log_total`."""
        return float(2 * np.exp(self.lattice.log_error - self.log_total))


def pruned_lattice(families: FamilyWeights, workers: Workers) -> Lattice:
    return prune(node_tables(families, log_subset_sums, workers), workers)


def pass_cost(lattice: Lattice) -> float:
    """In terms of the plain sum."""
    plan = _blocks_if_cheaper(lattice)
    return lattice.terms() if plan is None else plan.cost()


def log_total(lattice: Lattice, workers: Workers) -> float:
    return _forward(lattice, _blocks_if_cheaper(lattice), workers)[1]


def sum_over_dags(lattice: Lattice, workers: Workers) -> Sums:
    plan = _blocks_if_cheaper(lattice)
    heads, total = _forward(lattice, plan, workers)
    if plan is None:
        return Sums(lattice, *layers.backward(lattice, heads, workers), total)
    return Sums(lattice, *blocks.backward(lattice, plan, heads, workers), total)


def edge_probabilities(sums: Sums, workers: Workers) -> np.ndarray:
    """(source, target). Given its non-descendants R, j lacks i with chance A_j(R - i) / A_j(R)."""
    nodes = sums.lattice.nodes

    def into(node: int) -> np.ndarray:
        within, steps, totals = sums.lattice.within[node], sums.steps[node], np.zeros(nodes - 1)
        for part in slices(len(steps.positions), CHUNK):
            positions, probabilities = steps.positions[part], steps.probabilities[part]
            whole = within.take(positions)
            for bit in range(nodes - 1):
                has = np.flatnonzero(positions & 1 << bit)
                lacking = within.take(positions[has] ^ 1 << bit) - whole[has]
                totals[bit] -= (probabilities[has] * np.expm1(lacking)).sum()
            workers.advance(len(positions))
        return np.insert(totals / steps.probabilities.sum(), node, 0.0)

    workers.begin("edge probabilities", sum(len(own.positions) for own in sums.steps))
    return tidy_edges(np.array(workers.map(into, range(nodes))).T)


def tidy_edges(probabilities: np.ndarray) -> np.ndarray:
    """Rounding must not leave a required edge short of 1, or a pair of directions above it."""
    probabilities = np.where(probabilities > 1 - 1e-13, 1.0, np.maximum(probabilities, 0.0))
    return probabilities / np.maximum(probabilities + probabilities.T, 1.0)


def mean_change(
    within: np.ndarray, steps: list[Steps], other: FamilyWeights, workers: Workers
) -> float:
    """The first-order change in the log of a sum, when `other` takes the families' place."""

    def of_node(node: int) -> float:
        positions, probabilities = steps[node]
        changed = log_subset_sums(other.log_weights(node), workers)
        workers.advance(1)
        return float((probabilities * (changed[positions] - within[node, positions])).sum())

    workers.begin("the slope of the evidence", other.nodes)
    return sum(workers.map(of_node, range(other.nodes)))


def _blocks_if_cheaper(lattice: Lattice) -> blocks.Blocks | None:
    """Blocks take every step, pruned or not, so the bound on the error holds for them too."""
    terms = lattice.terms()
    if terms <= blocks.usual_cost(lattice.nodes):
        return None
    plan = blocks.plan_blocks(lattice.within)
    return plan if plan.cost() < terms else None


def _forward(
    lattice: Lattice, plan: blocks.Blocks | None, workers: Workers
) -> tuple[Extended, float]:
    if plan is None:
        heads = layers.forward(lattice, workers)
    else:
        heads = blocks.forward(lattice, plan, workers)
    return heads, float(Extended(heads.mantissa[-1], heads.exponent[-1]).log())
