"""An exact solution as a `Run`. Its independent draws are dealt into chains, for ArviZ's sake."""

import sys
from typing import Any

import numpy as np

from ngdag_jax.core.packing import edge_counts, unpack
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Diagnostics, Run, library_versions
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact.solver import Solution
from ngdag_jax.scoring.empirical_bayes import rate_warnings, with_rate

CHAINS = 4
NO_EVIDENCE = (
    "log_evidence is not given, since normalising a graph prior that tells so many variables "
    "apart would take far longer than the fit. The posterior does not depend on it."
)


def exact_run(
    problem: Problem, solution: Solution, settings: SamplerSettings, seconds: dict[str, float]
) -> Run:
    parents = _by_chain(solution.parents).astype(np.uint64)[..., None]
    log_posterior = _by_chain(solution.log_posterior)
    has_evidence = not np.isnan(solution.log_prior_total)
    outline = exact_outline(problem, solution.rate, settings, seconds)
    outline["warnings"] += (NO_EVIDENCE,) * (not has_evidence)
    return Run(
        **outline,
        parents=parents,
        log_posterior=log_posterior,
        best_parents=solution.best_parents.astype(np.uint64)[:, None],
        best_log_posterior=solution.best_log_posterior,
        edge_probabilities=solution.edge_probabilities,
        chain_edge_probabilities=unpack(parents).mean(axis=1, dtype=np.float32),
        diagnostics=_diagnostics(solution, log_posterior, edge_counts(parents)),
        steps={"warmup": 0, "sampling": parents.shape[1], "between_draws": 1},
        log_evidence=solution.log_total - solution.log_prior_total if has_evidence else None,
        log_normaliser=solution.log_total,
    )


def exact_outline(
    problem: Problem, rate: float | None, settings: SamplerSettings, seconds: dict[str, float]
) -> dict[str, Any]:
    """The fields of a run that need no sums. `rate` counts only if it was learned."""
    resolved = problem.settings | vars(settings)
    resolved |= {"sampler": "exact", "chains": CHAINS, "device": "cpu"}
    if problem.rate_bounds is not None and rate is not None:
        problem = with_rate(problem, rate)
        resolved["learned_rate"] = rate
    return {
        "problem": problem,
        "stop_reason": "tolerance" if settings.draws is None else "draws",
        "settings": resolved,
        "seconds": seconds,
        "acceptance": {},
        "warnings": problem.warnings + rate_warnings(problem, warmup=sys.maxsize),
        "versions": library_versions(),
        "checks": None,
    }


def _by_chain(draws: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(draws.reshape(-1, CHAINS, *draws.shape[1:]).swapaxes(0, 1))


def _diagnostics(solution: Solution, log_posterior: np.ndarray, edges: np.ndarray) -> Diagnostics:
    """The draws are independent, so R-hat is 1 and the ESS is their number, with no estimate."""
    count, shape = log_posterior.size, solution.edge_probabilities.shape
    bound = solution.pruning_error
    pruning = f"Pruning changed none by more than {bound:.1e}." if bound else "Nothing was pruned."
    return Diagnostics(
        converged=True,
        edge_mcse=np.zeros(shape),
        edge_rhat=np.ones(shape),
        edge_ess=np.full(shape, np.inf),
        scalars={
            name: {"rhat": 1.0, "ess": float(count), "mcse": float(values.std() / np.sqrt(count))}
            for name, values in (("log_posterior", log_posterior), ("n_edges", edges))
        },
        disagreements=(),
        verdict=(
            "Converged: the edge probabilities are exact sums over all DAGs, with no Monte Carlo "
            f"error. {pruning}"
        ),
        advice=(),
        skeleton_converged=True,
        skeleton_mcse=np.zeros(shape),
        skeleton_settled=np.ones(shape, bool),
        pruning_error=bound,
    )
