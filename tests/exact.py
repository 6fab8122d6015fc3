"""Exact posteriors by enumeration. Shares no scoring code with the package."""

import itertools
from functools import cache

import mpmath
import numpy as np
from scipy.special import gammaln, logsumexp

from ngdag_jax.core.columns import Column
from ngdag_jax.core.problem import Problem


def make_problem(data, prior="ng", rate=1.0, edge_prior=0.5, shape=None, **changes):
    """A problem on `data` as it stands, with no scaling."""
    rows, nodes = data.shape
    log_odds = np.log(edge_prior / (1 - edge_prior)) * np.ones((nodes, nodes))
    np.fill_diagonal(log_odds, -np.inf)
    fields = {
        "names": tuple(f"x{j}" for j in range(nodes)),
        "gram": (data.T @ data)[None],
        "rows": np.array([float(rows)]),
        "group": np.zeros(nodes, int),
        "unit": np.ones(nodes),
        "prior": prior,
        "shape": float(nodes if shape is None else shape),
        "rate": rate * np.eye(nodes) if np.ndim(rate) == 0 else rate,
        "rate_bounds": None,
        "edge_log_odds": log_odds,
        "required": np.zeros((nodes, nodes), bool),
        "max_parents": nodes - 1,
        "rows_used": rows,
    }
    fields |= changes
    return Problem(**{"columns": tuple(map(Column, fields["names"]))} | fields)


def _schur(matrix, node, parents):
    block = matrix[np.ix_(parents, parents)]
    column = matrix[parents, node]
    return matrix[node, node] - column @ np.linalg.solve(block, column), np.linalg.slogdet(block)[1]


def node_score(problem, node, parents):
    """The log marginal likelihood of one node, straight from the formula."""
    parents = list(parents)
    rows = float(problem.rows[problem.group[node]])
    if rows == 0:
        return 0.0
    s0, log_det0 = _schur(problem.rate, node, parents)
    s1, log_det1 = _schur(problem.rate + problem.gram[problem.group[node]], node, parents)
    h = (problem.shape + len(parents) - problem.nodes + 1) / 2
    a, b, order = (s1 - s0) / 2, s0 / 2, h - rows / 2
    common = -rows / 2 * np.log(2 * np.pi) + (log_det0 - log_det1) / 2 + h * np.log(b) - gammaln(h)
    if problem.prior == "nig":
        return common + gammaln(h + rows / 2) - (h + rows / 2) * np.log(s1 / 2)
    log_k = float(mpmath.log(mpmath.besselk(order, 2 * np.sqrt(a * b))))
    return common + np.log(2) + log_k + order / 2 * np.log(a / b)


@cache
def all_dags(nodes):
    """Every DAG on `nodes` nodes, as (dag, source, target) bool."""
    upper = np.triu_indices(nodes, 1)
    choices = np.array(list(itertools.product([False, True], repeat=len(upper[0]))))
    ordered = np.zeros((len(choices), nodes, nodes), bool)
    ordered[:, upper[0], upper[1]] = choices
    relabelled = [ordered[:, order][:, :, order] for order in itertools.permutations(range(nodes))]
    return np.unique(np.concatenate(relabelled), axis=0)


def log_posteriors(problem):
    """The unnormalised log posterior of each of `all_dags`; -inf where knowledge is broken."""
    dags = all_dags(problem.nodes)
    total = np.where(dags, problem.edge_log_odds, 0).sum(axis=(1, 2))
    for node in range(problem.nodes):
        families, which = np.unique(dags[:, :, node], axis=0, return_inverse=True)
        total += np.array([node_score(problem, node, np.flatnonzero(f)) for f in families])[which]
    allowed = (dags >= problem.required).all(axis=(1, 2))
    allowed &= dags.sum(axis=1).max(axis=1) <= problem.max_parents
    return np.where(allowed, total, -np.inf)


def dag_probabilities(problem):
    scores = log_posteriors(problem)
    return np.exp(scores - logsumexp(scores))


def edge_probabilities(problem):
    return np.tensordot(dag_probabilities(problem), all_dags(problem.nodes), axes=1)


def edge_probabilities_by_subsets(family_log_weights):
    """Exact edge probabilities for a dozen nodes, from (node, parent bit mask) log weights.

    Inclusion-exclusion over the sinks of every subset (Tian and He 2009), and its derivative.
    """
    nodes, subsets = family_log_weights.shape
    masks = np.arange(subsets)
    member = (masks[:, None] >> np.arange(nodes)) & 1 == 1
    within = family_log_weights.copy()  # the sum over all parent sets inside each subset
    for bit in range(nodes):
        has = member[:, bit]
        within[:, has] = np.logaddexp(within[:, has], within[:, masks[has] ^ (1 << bit)])
    sign = np.where(member.sum(axis=1) % 2 == 1, 1.0, -1.0)

    head, tail = np.zeros(subsets), np.zeros(subsets)
    for subset in masks[1:]:
        sinks = masks[1:][masks[1:] & ~subset == 0]
        rest = subset ^ sinks
        terms = head[rest] + np.where(member[sinks], within[:, rest].T, 0).sum(axis=1)
        head[subset] = logsumexp(terms, b=sign[sinks])
    probabilities = np.zeros((nodes, nodes))
    for subset in masks[-2::-1]:
        layers = masks[1:][masks[1:] & subset == 0]
        terms = tail[subset | layers] + np.where(member[layers], within[:, subset], 0).sum(axis=1)
        tail[subset] = logsumexp(terms, b=sign[layers])
        share = (sign[layers] * np.exp(head[subset] + terms - head[-1])) @ member[layers]
        targets = ~member[subset]
        for source in np.flatnonzero(member[subset]):
            without = within[targets, subset ^ (1 << source)] - within[targets, subset]
            probabilities[source, targets] -= share[targets] * np.expm1(without)
    return probabilities


def weak_data(nodes, rows, seed):
    """A chain with a collider, so faint that many graphs are plausible."""
    data = np.random.default_rng(seed).normal(size=(rows, nodes))
    for node in range(1, nodes):
        data[:, node] += 0.5 * data[:, node - 1]
    data[:, -1] -= 0.5 * data[:, 0]
    return data - data.mean(axis=0)


def assert_near_exact(posterior, exact):
    """Within five standard errors. A rare edge has too few visits to estimate its own."""
    error = np.abs(posterior._run.edge_probabilities - exact)
    assert (error <= 5 * posterior._run.diagnostics.edge_mcse + posterior.max_mcse / 2).all()
