"""Conditioning on part of a row. Each draw of a DAG and its parameters is one joint Gaussian."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import location, location_error
from ngdag_jax.posterior.parameters.weighted_dags import WeightedDags, spread_dags

VALUES_AT_ONCE = 2**21
_LOG_TWO_PI = np.log(2 * np.pi)


class Conditioned(NamedTuple):
    """For some rows, (draw, row) arrays. The last two are of the target, in the data's units."""

    rows: np.ndarray
    log_density: np.ndarray  # of the observed cells that were not set
    mean: np.ndarray
    deviation: np.ndarray


def draw_count(nodes: int) -> int:
    return 2048 if nodes <= 64 else 512


def conditioned(run: Run, rows: Dataset, target: int | None = None) -> Iterator[Conditioned]:
    """Integrate out the missing cells and the target, in blocks of rows."""
    problem, count = run.problem, draw_count(run.problem.nodes)
    dags = spread_dags(run, count)
    noise = np.sqrt(dags.variances * (1 + location_error(problem)))
    hidden = np.isnan(rows.values)
    if target is not None:
        hidden[:, target] = True
    anchor = location(problem, rows, int(problem.rows.argmax()))
    filled = np.where(hidden, anchor, rows.values)
    for block in blocks(len(filled), count):
        located = deviations(problem, rows, filled, block)
        marks = np.hstack([hidden[block], rows.intervened[block]])
        patterns, which = np.unique(marks, axis=0, return_inverse=True)
        density, mean, deviation = np.zeros((3, count, len(block)))
        for part, factor in equation_matrices(dags, max(problem.nodes, len(block))):
            factor /= noise[part, None, :]
            errors = residuals(located, factor)
            for number, (unseen, is_set) in enumerate(patterns.reshape(len(patterns), 2, -1)):
                alike, free = np.flatnonzero(which.ravel() == number), ~is_set
                # The target comes last, where the triangular factor gives its marginal law.
                gaps = sorted(np.flatnonzero(unseen), key=lambda node: node == target)
                left = errors[:, alike] * free
                basis, triangle = np.linalg.qr((factor[:, gaps] * free).mT)
                reach, diagonal = left @ basis, np.linalg.diagonal(triangle)
                left -= reach @ basis.mT
                scale = np.log(noise[part][:, free]).sum(axis=1) + np.log(abs(diagonal)).sum(axis=1)
                cells = free.sum() - len(gaps)
                squares = np.einsum("drj,drj->dr", left, left)
                density[part, alike] = -(squares + cells * _LOG_TWO_PI) / 2 - scale[:, None]
                if target is not None:
                    shift = reach[:, :, -1] / diagonal[:, -1:]
                    mean[part, alike] = anchor[block[alike], target] - shift
                    deviation[part, alike] = 1 / abs(diagonal[:, -1:])
        yield Conditioned(block, density, mean, deviation)


def deviations(
    problem: Problem, rows: Dataset, values: np.ndarray, block: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each group, its nodes and the block's (row, q) values less the group's location."""
    group, part = problem.group, rows.take(block)
    return [
        (np.flatnonzero(group == g), values[block] - location(problem, part, g))
        for g in np.unique(group)
    ]


def blocks(rows: int, width: int) -> list[np.ndarray]:
    """The positions of the rows, in parts for which (width, row) arrays stay small."""
    return np.array_split(np.arange(rows), min(rows, -(-rows * width // VALUES_AT_ONCE)))


def equation_matrices(dags: WeightedDags, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """I - B as (draw, source, target), for as many draws at once as (width, q) arrays allow."""
    count, nodes = dags.variances.shape
    step = max(1, VALUES_AT_ONCE // (nodes * width))
    order = np.argsort(dags.dag, kind="stable")
    bounds = np.searchsorted(dags.dag[order], np.arange(0, count + step, step))
    for number, begin in enumerate(range(0, count, step)):
        edge = order[bounds[number] : bounds[number + 1]]
        factor = np.tile(np.eye(nodes), (min(step, count - begin), 1, 1))
        factor[dags.dag[edge] - begin, dags.source[edge], dags.target[edge]] = -dags.coefficient[
            edge
        ]
        yield slice(begin, begin + len(factor)), factor


def residuals(located: list[tuple[np.ndarray, np.ndarray]], factor: np.ndarray) -> np.ndarray:
    """(draw, row, node): what each equation leaves of each row."""
    if len(located) == 1:
        return located[0][1] @ factor
    errors = np.empty((len(factor), *located[0][1].shape))
    for nodes, values in located:
        errors[:, :, nodes] = values @ factor[:, :, nodes]
    return errors
