"""Exact posteriors with latent cells and with environments. Shares no code with the package."""

import functools
import itertools
from typing import NamedTuple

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


class Answer(NamedTuple):
    points: np.ndarray  # the posterior over the completions
    edges: np.ndarray
    coefficients: np.ndarray  # their means
    changed: np.ndarray  # (environment, variable) chances of a change
    log_evidence: float  # if all DAGs are equally likely


def over_dags(fit, nodes, variables, log_weights):
    """`fit(node, parents)` gives each completion's score, coefficients and chances of a change.

    Nodes beyond the `variables` are lagged ones, which are only sources.
    """
    lagged = itertools.product([False, True], repeat=(nodes - variables) * variables)
    dags = np.array(
        [
            np.vstack([dag, np.reshape(edges, (-1, variables))])
            for edges in lagged
            for dag in all_dags(variables)
        ],
        bool,
    )
    families = [[tuple(np.flatnonzero(column)) for column in dag.T] for dag in dags]
    fits = {own: fit(*own) for own in {own for each in families for own in enumerate(each)}}
    joint = np.array([sum(fits[f][0] for f in enumerate(each)) + log_weights for each in families])
    shares, means, changed = softmax(joint), np.zeros((nodes, nodes)), [0.0] * variables
    for weights, each in zip(shares, families, strict=True):
        for node, parents in enumerate(each):
            means[list(parents), node] += weights @ fits[node, parents][1]
            changed[node] += weights @ fits[node, parents][2]
    edges = np.pad(np.tensordot(shares.sum(axis=1), dags, 1), [(0, 0), (0, nodes - variables)])
    evidence = logsumexp(joint) - np.log(len(dags))
    return Answer(shares.sum(axis=0), edges, means, np.transpose(changed), evidence)


def _residuals(tables, terms):
    return tables - terms @ np.linalg.pinv(terms) @ tables


def with_cells(tables, log_weights, scored, design, prior, rate):
    """Given (point, n, q) completions on a quadrature rule, and (n, variables) scored cells."""

    def fit(node, parents):
        terms = design[scored[:, node]]
        own, rows = _residuals(tables[:, scored[:, node]], terms), len(terms) - terms.shape[1] + 1
        found = regression(own[..., list(parents)], own[..., node], len(parents), prior, rate, rows)
        return *found, np.zeros((len(tables), 1))

    return over_dags(fit, tables.shape[-1], scored.shape[1], log_weights)


def with_environments(tables, log_weights, environment, scored, prior, rate, chances, spread=None):
    """As `with_cells`. Intercepts are flat, as high as normal laws of this (q,) `spread`, or else
    like coefficients. `chances[node]` is (environment, same | shifted | replaced | set)."""

    def part(node, parents, own, shifted):
        values, terms = tables[:, own], environment[own, None] == shifted
        terms = np.column_stack([np.ones(own.sum()), terms])
        if spread is None:
            terms = np.broadcast_to(terms, (len(values), *terms.shape))
            design = np.concatenate([values[..., list(parents)], terms], axis=-1)
            score, mean = regression(design, values[..., node], len(parents), prior, rate)
            return score, mean[:, : len(parents)]
        values, rows = _residuals(values, terms), len(terms) - terms.shape[1]
        height = -np.log(np.sqrt(2 * np.pi) * spread[node])
        factor = terms.shape[1] * height - np.linalg.slogdet(terms.T @ terms)[1] / 2
        if parents is None:  # by the trapezoid rule in the log variance
            grid = np.arange(-40, 40, 0.25)
            squares = np.square(values[..., node]).sum(axis=1, keepdims=True)
            terms = -squares / np.exp(grid) / 2 - rows / 2 * (grid + np.log(2 * np.pi))
            return factor + logsumexp(terms, axis=1) + np.log(0.25 / np.log(1e14)), None
        if (environment[own] == environment[scored[:, node]].min()).any():
            # The reference's intercept costs nothing, as in a table that is only centred.
            factor, rows = factor - height + np.log(scored[:, node].sum()) / 2, rows + 1
        design, response = values[..., list(parents)], values[..., node]
        score, mean = regression(design, response, len(parents), prior, rate, rows)
        return score + factor, mean

    @functools.cache
    def alone(node, parents, label):
        return part(node, parents, scored[:, node] & (environment == label), [])[0]

    def fit(node, parents):
        own = chances[node] / chances[node].sum(axis=1, keepdims=True)
        states = np.array(list(itertools.product(*map(np.flatnonzero, own))))
        scores, means = [], []
        for state in states:
            shared = scored[:, node] & (state[environment] < 2)
            score, mean = part(node, parents, shared, np.flatnonzero(state == 1))
            for label in np.flatnonzero(state > 1):
                score = score + alone(node, parents if state[label] == 2 else None, label)
            scores.append(score + np.log(own[np.arange(len(own)), state]).sum())
            means.append(mean)
        share = softmax(scores, axis=0)
        return logsumexp(scores, axis=0), (share[..., None] * means).sum(0), share.T @ (states > 0)

    return over_dags(fit, tables.shape[-1], scored.shape[1], log_weights)


def learned_chances(post):
    """(variable, environment, kind), for a test to rule some out."""
    by_kind = [
        post.settings["change_prior"][kind] for kind in ("same", "shifted", "replaced", "set")
    ]
    return np.tile(np.transpose(by_kind), (post.environment_effects().shape[1], 1, 1))


def assert_mean_near(draws, exact):
    """(chain, draw, ...) draws: within five standard errors of the chains' means."""
    by_chain = np.asarray(draws).mean(axis=1)
    error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    assert (np.abs(by_chain.mean(axis=0) - exact) <= 5 * error + 1e-12).all()
