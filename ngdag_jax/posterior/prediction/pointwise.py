"""For each draw of the parameters, the likelihood of each fitted row and a replicate of it.

A cell that was set has no likelihood and keeps its value. Intercepts are drawn too, so that
cross-validation counts them.
"""

from collections.abc import Iterator

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import location_error
from ngdag_jax.posterior.parameters.weighted_dags import weighted_batches
from ngdag_jax.posterior.prediction.gaussians import deviations, equation_matrices, residuals
from ngdag_jax.posterior.prediction.rows import log_jacobian

_INTERCEPT_STREAM, _NOISE_STREAM = 3, 4


def log_likelihoods(run: Run, rows: Dataset, numbers: np.ndarray) -> np.ndarray:
    """(draw, row) for the kept DAGs with these numbers."""
    found = np.empty((len(numbers), len(rows.values)))
    for draws, _, noise, errors in _standard_errors(run, rows, numbers):
        terms = -(errors * errors + np.log(2 * np.pi)) / 2 - np.log(noise)
        found[draws] = np.einsum("drj,rj->dr", terms, ~rows.intervened)
    return found + log_jacobian(run.problem, rows)


def replicates(run: Run, rows: Dataset, numbers: np.ndarray) -> np.ndarray:
    """(draw, row, node) for the kept DAGs with these numbers."""
    random, free = _stream(run, _NOISE_STREAM), ~rows.intervened
    patterns, which = np.unique(free, axis=0, return_inverse=True)
    found = np.empty((len(numbers), *rows.values.shape))
    for draws, factor, noise, errors in _standard_errors(run, rows, numbers):
        # Exchange each row's own noise for fresh noise, and pass the change down the DAG.
        change = (random.normal(size=errors.shape) - errors) * noise * free
        for number, unset in enumerate(patterns):
            alike = which.ravel() == number
            cut = np.where(unset, factor, np.eye(len(unset)))
            moved = np.linalg.solve(cut.mT, change[:, alike].mT).mT
            found[draws, alike] = rows.values[alike] + moved * unset
    return found


def _standard_errors(
    run: Run, rows: Dataset, numbers: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Some draws, their I - B and noise deviations, and each row's noise in such deviations."""
    (count, nodes), random = rows.values.shape, _stream(run, _INTERCEPT_STREAM)
    located, observed = (
        deviations(run.problem, rows, rows.values, np.arange(count)),
        (~rows.intervened).sum(0),
    )
    intercept_error = (location_error(run.problem) > 0) / np.sqrt(np.maximum(observed, 1))
    for batch, dags in weighted_batches(run, np.arange(nodes), numbers):
        for part, factor in equation_matrices(dags, max(nodes, count)):
            noise = np.sqrt(dags.variances[part, None, :])
            errors = residuals(located, factor) / noise
            errors -= intercept_error * random.normal(size=noise.shape)
            yield slice(batch.start + part.start, batch.start + part.stop), factor, noise, errors


def _stream(run: Run, number: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(run.settings["seed"], spawn_key=(number,)))
