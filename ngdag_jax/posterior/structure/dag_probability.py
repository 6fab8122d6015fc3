"""The posterior probability of single DAGs, from an estimate of the normalising constant Z.

Visit counts say nothing about a DAG of probability 1e-6, so Z is estimated by reciprocal
importance sampling. Half of the chains supply K node orders and a list of families. Let f(G) be
the product of G's family scores, or 0 if one is not listed, and c(G) the number of the orders
that G follows. Given an order the nodes choose their parents independently, so

    S = Σ_G f(G) c(G) = Σ_orders Π_nodes Σ_(listed families that follow the order) score

is known exactly. Over the other half, the mean of f(G) c(G) / (S posterior(G)) estimates 1/Z,
where posterior(G) is unnormalised. As f(G) is that posterior or 0, and c(G) ≤ K, the terms are
bounded. Then the halves change places.
"""

import numpy as np
from scipy.special import logsumexp

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.run import Run
from ngdag_jax.models.linear_gaussian.families import (
    KeptFamilies,
    conditionals,
    distinct_rows,
    find_families,
    kept_dags,
)
from ngdag_jax.models.node_model import NodeModel, node_model
from ngdag_jax.posterior.equations.routes import is_one_line
from ngdag_jax.scoring.gig import log_integral

_ORDERS = 2048
_FEWEST_EFFECTIVE_DRAWS = 20
_LARGEST_RELATIVE_ERROR = 0.25
_BATCHES = 16
_ORDER_STREAM = 2


def dag_probabilities(run: Run, log_posteriors: np.ndarray) -> np.ndarray:
    """The probability of DAGs with these unnormalised log posteriors.

    NaN where neither the kept draws nor a ladder give it to a standard error of 25%.
    """
    return np.exp(np.minimum(np.asarray(log_posteriors, float) - log_normaliser(run), 0.0))


def log_normaliser(run: Run) -> float:
    """log Z if the run is exact, or else an estimate: from the draws, from a ladder, or NaN."""
    if run.is_exact and run.log_normaliser is not None:
        return run.log_normaliser
    estimate = _from_draws(run)
    if np.isnan(estimate):
        if run.log_normaliser is None or (run.log_evidence_mcse or 0) > _LARGEST_RELATIVE_ERROR:
            return np.nan
        estimate = run.log_normaliser
    # Z is at least the mass of the DAGs seen, so that their probabilities never sum above 1.
    seen = distinct_rows(run.parents.reshape(run.log_posterior.size, -1))[0]
    return float(max(estimate, logsumexp(run.log_posterior.ravel()[seen])))


def _from_draws(run: Run) -> float:
    log_posterior = run.log_posterior.ravel()
    model = node_model(run.problem)
    if model.no_closed_form or len(log_posterior) < max(_FEWEST_EFFECTIVE_DRAWS, 2 * _BATCHES):
        return np.nan
    families = find_families(kept_dags(run), np.arange(run.problem.nodes))
    halves = np.array_split(np.arange(len(log_posterior)), 2)
    listed = np.zeros((2, len(families.node)), bool)
    for side, half in enumerate(halves):
        listed[side, families.of_dag[half]] = True
    # On large graphs each DAG has some family of its own, and there is no need to go on.
    if (listed[0] & listed[1])[families.of_dag].all(axis=1).sum() < _FEWEST_EFFECTIVE_DRAWS:
        return np.nan

    members = np.zeros((len(families.node), run.problem.nodes), bool)
    members[np.arange(len(members)).repeat(families.size), families.parents] = True
    scores = np.where(members, run.problem.edge_log_odds.T[families.node], 0.0).sum(axis=1)
    if is_one_line(run.problem):  # every fit's report needs this, and should not wait to compile
        for batch in conditionals(run.problem, families):
            scores[batch.family] += batch.log_factor + log_integral(batch.order, batch.a, batch.b)
    else:
        scores += family_scores(model, families.node, members)
    seed = np.random.SeedSequence(run.settings["seed"], spawn_key=(_ORDER_STREAM,))
    random = np.random.default_rng(seed)
    log_terms = scores[families.of_dag].sum(axis=1) - log_posterior
    for side in (0, 1):
        fitted, held_out = halves[side], halves[1 - side]
        positions = _orders(families, random.choice(fitted, _ORDERS), random)
        log_total, counts = _order_sums(families, scores, listed[side], positions, held_out)
        with np.errstate(divide="ignore"):
            log_terms[held_out] += np.log(counts) - log_total
    return -_log_mean_if_precise(log_terms)


def family_scores(model: NodeModel, nodes: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The local scores of nodes whose parents are the rows of `members`, whatever the knowledge."""
    scores = np.empty(len(nodes))
    for node in np.unique(nodes).tolist():
        scores[nodes == node] = model.log_marginals(node, members[nodes == node])
    return scores


def _orders(families: KeptFamilies, dags: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(node, order) positions: a random topological order of each of these kept DAGs."""
    family = families.of_dag[dags].ravel()
    size = families.size[family]
    nodes = families.of_dag.shape[1]
    child = np.arange(len(family)).repeat(size)
    slot = np.arange(len(child)) - (np.cumsum(size) - size)[child]
    parent = child - child % nodes + families.parents[families.start[family[child]] + slot]
    time = random.random(len(family))
    delay = random.random(len(child)) / 4 + 1e-6
    while (early := time[child] < time[parent] + delay).any():
        np.maximum.at(time, child[early], time[parent[early]] + delay[early])
    rank = time.reshape(-1, nodes).argsort(axis=1).argsort(axis=1)
    return np.ascontiguousarray(rank.T, np.int32)


def _order_sums(
    families: KeptFamilies,
    scores: np.ndarray,
    listed: np.ndarray,
    positions: np.ndarray,
    held_out: np.ndarray,
) -> tuple[float, np.ndarray]:
    """log S, and c(G) for each held-out DAG (0 if it has a family that is not listed)."""
    nodes, orders = positions.shape
    everywhere = ~np.uint64(0)
    log_sums = np.zeros(orders)
    followed = np.full((len(held_out), orders // 64), everywhere)  # one bit for each order
    bounds = np.searchsorted(families.node, np.arange(nodes + 1))
    for node in range(nodes):
        own = slice(bounds[node], bounds[node + 1])
        size, start, known = families.size[own], families.start[own], listed[own]
        earlier = np.packbits(positions < positions[node], axis=1, bitorder="little").view("<u8")
        follows = np.zeros((len(size), orders // 64), np.uint64)
        follows[known] = everywhere
        for slot in range(size.max()):
            follows[size > slot] &= earlier[families.parents[start[size > slot] + slot]]
        followed &= follows[families.of_dag[held_out, node] - bounds[node]]
        log_sums += _log_masked_sums(scores[own][known], unpack_rows(follows[known], orders))
    return float(logsumexp(log_sums)), np.bitwise_count(followed).sum(axis=1)


def _log_masked_sums(scores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """log Σ exp(scores) over the true rows of each column of `mask`, none of which is empty."""
    top = scores.max()
    sums = np.einsum("f,fo->o", np.exp(scores - top), mask)
    lost = sums < 1e-250  # with many rows, the scores of one node differ by thousands
    result = top + np.log(np.where(lost, 1.0, sums))
    if lost.any():
        rest = mask[:, lost].any(axis=1)
        result[lost] = _log_masked_sums(scores[rest], mask[rest][:, lost])
    return result


def _log_mean_if_precise(log_terms: np.ndarray) -> float:
    top = log_terms.max()
    if not np.isfinite(top):
        return np.nan
    terms = np.exp(log_terms - top)
    # Batch means also see autocorrelation, and chains that disagree.
    means = np.array([batch.mean() for batch in np.array_split(terms, _BATCHES)])
    relative_error = means.std(ddof=1) / np.sqrt(_BATCHES) / terms.mean()
    effective = terms.sum() ** 2 / (terms**2).sum()
    if effective < _FEWEST_EFFECTIVE_DRAWS or relative_error > _LARGEST_RELATIVE_ERROR:
        return np.nan
    return top + np.log(terms.mean())
