"""Exact posteriors with latent cells and with environments. Shares no code with the package."""

import itertools

import numpy as np
from scipy.special import gammaln, kve, logsumexp, softmax

from tests.exact import all_dags


def regression(design, response, count, prior, rate, rows=None):
    """The log marginal likelihood and the coefficients' mean, for stacks of tables, with a = q."""
    rows = response.shape[-1] if rows is None else rows
    precision = design.mT @ design + rate * np.eye(design.shape[-1])
    products = design.mT @ response[..., None]
    mean = np.linalg.solve(precision, products)
    if not rows:
        return 0.0, mean[..., 0]
    a = (np.vecdot(response, response) - (mean * products).sum(axis=(-1, -2))) / 2
    h, b = (count + 1) / 2, rate / 2
    score = h * np.log(b) - gammaln(h) - rows / 2 * np.log(2 * np.pi)
    score = score - np.linalg.slogdet(precision / rate)[1] / 2
    if prior == "nig":
        return score + gammaln(h + rows / 2) - (h + rows / 2) * np.log(a + b), mean[..., 0]
    order, z = h - rows / 2, 2 * np.sqrt(a * b)
    return score + np.log(2 * kve(order, z)) - z + order / 2 * np.log(a / b), mean[..., 0]


def _parent_sets(nodes):
    dags = all_dags(nodes)
    return dags, [[tuple(np.flatnonzero(column)) for column in dag.T] for dag in dags]


def with_cells(tables, log_weights, scored, design, prior, rate):
    """Given (point, n, q) completions on a quadrature rule: the posterior over the points, the
    edge probabilities and the coefficients' means. `scored` is (n, q), and `design` (n, terms)."""
    nodes = tables.shape[-1]
    dags, families = _parent_sets(nodes)
    fits = {}
    for node in range(nodes):
        own, terms = tables[:, scored[:, node]], design[scored[:, node]]
        own, rows = own - terms @ np.linalg.pinv(terms) @ own, len(terms) - terms.shape[1] + 1
        for parents in {family[node] for family in families}:
            fits[node, parents] = regression(
                own[..., list(parents)], own[..., node], len(parents), prior, rate, rows
            )
    joint = softmax([sum(fits[f][0] for f in enumerate(each)) + log_weights for each in families])
    means = np.zeros((nodes, nodes))
    for weights, each in zip(joint, families, strict=True):
        for node, parents in enumerate(each):
            means[list(parents), node] += weights @ fits[node, parents][1]
    return joint.sum(axis=0), np.tensordot(joint.sum(axis=1), dags, axes=1), means


def with_environments(table, environment, scored, prior, rate):
    """Edge probabilities, (environment, q) chances of a change, and the coefficients' means."""
    nodes, count = table.shape[1], environment.max() + 1
    dags, families = _parent_sets(nodes)
    # In each environment but the first: 0 the same, 1 shifted, 2 replaced.
    states = np.array([(0, *each) for each in itertools.product(range(3), repeat=count - 1)])
    fits = {}
    for node, parents in {family for each in families for family in enumerate(each)}:
        scores, means = [], []
        for state in states:
            shifts = environment[:, None] == np.flatnonzero(state == 1)
            design = np.column_stack([table[:, list(parents)], np.ones(len(table)), shifts])
            parts = [
                state[environment] < 2,
                *(environment == e for e in np.flatnonzero(state == 2)),
            ]
            found = [
                regression(design[own], table[own, node], len(parents), prior, rate)
                for own in np.array(parts) & scored[:, node]
            ]
            scores.append(sum(f[0] for f in found) + np.log([0.9, 0.05, 0.05])[state[1:]].sum())
            means.append(found[0][1][: len(parents)])
        share = softmax(scores)
        fits[node, parents] = logsumexp(scores), share @ (states > 0), share @ np.array(means)
    weights = softmax([sum(fits[f][0] for f in enumerate(each)) for each in families])
    changed, means = np.zeros((count, nodes)), np.zeros((nodes, nodes))
    for weight, each in zip(weights, families, strict=True):
        for node, parents in enumerate(each):
            changed[:, node] += weight * fits[node, parents][1]
            means[list(parents), node] += weight * fits[node, parents][2]
    return np.tensordot(weights, dags, axes=1), changed, means


def assert_mean_near(draws, exact):
    """(chain, draw, ...) draws: within five standard errors of the chains' means."""
    by_chain = np.asarray(draws).mean(axis=1)
    error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    assert (np.abs(by_chain.mean(axis=0) - exact) <= 5 * error + 1e-12).all()
