"""Runs made of independent draws from the exact posterior, with no sampler involved."""

import numpy as np
from scipy.special import softmax

from ngdag_jax.core.packing import edge_counts, pack
from ngdag_jax.core.run import Diagnostics, Run
from tests.exact import all_dags, log_posteriors


def exact_run(problem, chains=4, draws=500, seed=0):
    """A run on at most 5 nodes, whose DAGs are drawn by enumeration."""
    scores = log_posteriors(problem)
    chosen = np.random.default_rng(seed).choice(len(scores), (chains, draws), p=softmax(scores))
    return run_of(problem, all_dags(problem.nodes)[chosen], scores[chosen], seed)


def run_of(problem, dags, log_posterior=None, seed=0):
    """A run that kept the given (chain, draw, source, target) DAGs, taken as independent."""
    chains, draws = dags.shape[:2]
    total = chains * draws
    if log_posterior is None:
        log_posterior = np.zeros((chains, draws))
    parents = pack(dags)
    best = np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
    by_chain = dags.mean(axis=1)
    probabilities = by_chain.mean(axis=0)
    either = (dags | dags.mT).mean(axis=(0, 1))
    varies = (probabilities > 0) & (probabilities < 1)
    traces = {"log_posterior": log_posterior, "n_edges": edge_counts(parents)}
    diagnostics = Diagnostics(
        converged=True,
        edge_mcse=np.sqrt(probabilities * (1 - probabilities) / total),
        edge_rhat=np.where(varies, 1.0, np.nan),
        edge_ess=np.where(varies, float(total), np.nan),
        scalars={
            name: {"rhat": 1.0, "ess": float(total), "mcse": float(trace.std() / np.sqrt(total))}
            for name, trace in traces.items()
        },
        disagreements=(),
        verdict="Converged: the draws are independent and exact.",
        advice=(),
        skeleton_converged=True,
        skeleton_mcse=np.sqrt(either * (1 - either) / total),
        skeleton_settled=np.ones(either.shape, bool),
    )
    return Run(
        problem=problem,
        parents=parents,
        log_posterior=log_posterior,
        best_parents=parents[best],
        best_log_posterior=float(log_posterior[best]),
        edge_probabilities=probabilities,
        chain_edge_probabilities=by_chain.astype(np.float32),
        diagnostics=diagnostics,
        stop_reason="draws",
        settings={
            **problem.settings,
            "prior": problem.prior,
            "sampler": "fast",
            "tolerance": 0.01,
            "max_seconds": None,
            "chains": chains,
            "warmup": 0,
            "draws": draws,
            "thin": 1,
            "seed": seed,
        },
        steps={"warmup": 0, "sampling": draws, "between_draws": 1},
        seconds={"compile": 0.0, "sampling": 0.01, "diagnostics": 0.0},
        acceptance={"edge": 1.0},
        warnings=problem.warnings,
        versions={"numpy": np.__version__},
    )
