"""The variables' means and covariate fits, where cells are latent."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import location, location_error, standard_deviations
from ngdag_jax.posterior.equations.routes import is_one_line, spread_equations
from ngdag_jax.posterior.prediction.filtering import MOST_COMPLETED_ROWS, conditioned

_DRAWS = 32
_MOST_ITERATIONS = 20
_SETTLED = 0.5  # standard errors of a mean


def recentred(run: Run) -> Run:
    """The run with the location that the observed cells give, found by Monte Carlo EM.

    The chains integrate the location out. The problem's own is that of a rough completion, which
    is biased by limits, and by gaps that depend on other variables.
    """
    problem = run.problem
    if problem.settings.get("recentred"):  # by the chains, in any run but those of format 2
        return run
    if not (problem.has_latent_cells and is_one_line(problem) and location_error(problem).any()):
        return run
    assert problem.dataset is not None and problem.centre is not None
    rows, nodes = problem.dataset.spread(MOST_COMPLETED_ROWS), np.arange(problem.nodes)
    terms = [
        own[:, None] == np.arange(len(coding)) if isinstance(coding, tuple) else own[:, None]
        for (_, coding), own in zip(problem.covariates, rows.covariates.T, strict=True)
    ]
    design, means = np.hstack([np.ones((len(rows.values), 1)), *terms]), rows.values.copy()
    effects = np.zeros((len(problem.rows), 0, problem.nodes))
    effects = effects if problem.covariate_effects is None else problem.covariate_effects
    fit = np.hstack([problem.centre[:, None], effects])
    is_open = np.isnan(rows.values).any(axis=1) | bool(problem.lags)
    for _ in range(_MOST_ITERATIONS):
        for block, found in conditioned(spread_equations(run, _DRAWS), rows.take(is_open), nodes):
            weights = softmax(found.log_density, axis=0)
            means[np.flatnonzero(is_open)[block]] = np.einsum("dr,drj->rj", weights, found.values)
        largest = 0.0
        for group, node in zip(
            *np.unique(problem.group[: problem.variables], return_index=True), strict=True
        ):
            if (own := ~rows.intervened[:, node]).any():
                left = (means - location(run.problem, rows, group))[own]
                change = np.linalg.lstsq(design[own], left)[0]
                fit[group] += change
                moved = np.linalg.norm(design[own] @ change, axis=0) / standard_deviations(problem)
                largest = max(largest, moved.max())
        moved_problem = replace(
            problem, centre=fit[:, 0].copy(), covariate_effects=fit[:, 1:].copy()
        )
        run = replace(run, problem=moved_problem)
        if largest < _SETTLED:
            break
    return run
