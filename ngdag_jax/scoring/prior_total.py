"""The total weight of the graph prior over the DAGs that it allows, which normalises it.

Nodes that the prior treats alike form a class, and a set of nodes then matters only by its count
in each class. With one class, the recurrence is Robinson's for counting DAGs.
"""

import decimal
import math
from decimal import Decimal
from functools import reduce

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.scoring.graph_prior import GraphPrior

# What a term and a state of the recurrence over classes cost, in terms of that over sets.
TERM_COST, STATE_COST = 60, 20_000
DIGITS = 100  # the terms cancel to one part in 3^q


def class_cost(prior: GraphPrior) -> float:
    """What `log_total_by_classes` costs, in terms of the exact engine's sums over sets."""
    classes = _classes(prior)
    states = math.prod(len(members) + 1 for members in classes)
    terms = math.prod(math.comb(len(members) + 2, 2) for members in classes)
    return TERM_COST * terms + STATE_COST * states


def log_total_by_classes(prior: GraphPrior, workers: Workers) -> float:
    classes = _classes(prior)
    shape = tuple(len(members) + 1 for members in classes)
    # The last member of a class stands for those that are not in the set yet.
    log_within = [_log_within(prior, classes, members[-1]) for members in classes]
    with decimal.localcontext(
        decimal.Context(DIGITS, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
    ):
        totals = np.full(shape, Decimal(0), object)
        totals.flat[0] = Decimal(1)
        workers.begin("normalising the graph prior", totals.size)
        for counts in np.ndindex(shape):
            factors = []
            for count, side, logs in zip(counts, shape, log_within, strict=True):
                weight = -Decimal(float(logs[counts])).exp()
                layers = [math.comb(count + k, k) * weight**k for k in range(1, side - count)]
                factors.append(np.array([Decimal(1), *layers], object))
            # The empty layer lands on a state that is not read again.
            terms = reduce(np.multiply.outer, factors, -totals[counts])
            if terms.size > 1:
                totals[tuple(slice(count, None) for count in counts)] += terms
            workers.advance(1)
        return float(totals.flat[-1].ln())


def _log_within(prior: GraphPrior, classes: list[list[int]], node: int) -> np.ndarray:
    """log A_node(R), for the sets R that hold the first so many members of each class."""
    nodes = len(prior.log_odds)
    by_size = np.where(np.arange(nodes) == 0, 0.0, -np.inf)
    for members in classes:
        grown = [by_size]
        for source in members:
            with_it = np.full(by_size.shape, -np.inf)
            with_it[..., 1:] = grown[-1][..., :-1] + prior.log_odds[source, node]
            is_required = prior.required[source, node]
            grown.append(with_it if is_required else np.logaddexp(grown[-1], with_it))
        if prior.required[members, node].any():  # then all of the class are
            grown[:-1] = [np.full(by_size.shape, -np.inf)] * len(members)
        by_size = np.stack(grown, axis=-2)
    return np.logaddexp.reduce(by_size + prior.by_count(np.arange(nodes)), axis=-1)


def _classes(prior: GraphPrior) -> list[list[int]]:
    """Two nodes are alike if exchanging them leaves the prior as it was."""
    nodes, classes = len(prior.log_odds), [[0]]
    for node in range(1, nodes):
        for members in classes:
            order = np.arange(nodes)
            order[[node, members[0]]] = members[0], node
            matrices = prior.log_odds, prior.required
            if all(np.array_equal(matrix[np.ix_(order, order)], matrix) for matrix in matrices):
                members.append(node)
                break
        else:
            classes.append([node])
    return classes
