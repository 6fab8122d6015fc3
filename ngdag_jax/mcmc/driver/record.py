"""What a job shows to the outside: its progress, and at the end a `Run` with its verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.engine import Progress
from ngdag_jax.core.run import Diagnostics, Run, StopReason, library_versions
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.diagnostics.convergence import measure
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.loop import timed
from ngdag_jax.mcmc.driver.map_search import MapSearch
from ngdag_jax.mcmc.driver.verdict import Verdict, warmup_progress
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.scoring.empirical_bayes import rate_warnings
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.prior_total import class_cost, log_total_by_classes

LARGEST_PRIOR_COST = 3e8  # a few seconds
WARMUP_TRUNCATED = (
    "The time limit cut the warm-up short, so a learned rate may be off, and the same seed may "
    "not give the same result. Raise --max-seconds."
)


def describe(job: Job) -> Progress:
    """What a job is doing, and about how much of that is done."""
    plan = job.plan
    if job.warmup.search_is_due:
        return Progress(f"Searching for starting graphs ({job.warmup.searches} found)", 0.0)
    if job.sample is None:
        again = f" again, longer (round {job.warmup.restarts + 1})" if job.warmup.restarts else ""
        whose = "the ladders of " if plan.has_ladder else ""
        done, total = warmup_progress(job)
        return Progress(f"Warming up {whose}{plan.chains} chains{again}", done / total)
    counted = job.sample.means.counted
    if plan.draws is not None:
        return Progress(
            f"Sampling: {counted:,} of {plan.draws:,} draws", min(1.0, counted / plan.draws)
        )
    last_error = job.sample.last_error
    if not last_error:
        return Progress(f"Sampling {plan.chains} chains", 0.0)
    text = f"Sampling: error {last_error:.2g}, tolerance {plan.tolerance:g}"
    return Progress(text, min(0.99, (plan.tolerance / last_error) ** 2))


def finished_run(search: MapSearch, stop_reason: StopReason, remarks: list[str]) -> Run:
    """`remarks` come first among the advice, if the run has not converged."""
    job = search.job
    plan, sample = job.plan, job.best_sample
    assert sample is not None
    counts, problem, sweep = sample.means, search.problem, job.population.sweep
    with timed([job], "diagnostics"):
        found = job.statistics
        if found is None or sample is not job.sample:
            found = measure(counts, plan.tolerance)
        skeleton = counts.skeleton()
        adjacencies = skeleton, measure(skeleton, plan.tolerance, found.scalars)
    means = counts.chain_means()
    unknowns, totals = {}, sample.totals
    if sweep is not None:
        unknowns = sweep.unknowns.results(totals.reported / counts.counted, totals.kept())
        worst = {f"worst_{sweep.unknowns.noun.replace(' ', '_')}": totals.mixing(counts.counted)[0]}
        found = replace(found, scalars=found.scalars | worst)
    verdict = Verdict(job, sample, (counts, found), adjacencies, stop_reason)
    diagnostics = _diagnostics(verdict, remarks)
    evidence, error = _evidence(job) if diagnostics.converged else ({}, {})
    moves = zip(MOVES[plan.sampler], counts.accepted.tolist(), counts.tried.tolist(), strict=True)
    settings = problem.settings | {
        name: getattr(plan, name)
        for name in ("sampler", "tolerance", "max_seconds", "draws", "thin", "seed", "device")
    }
    settings["chains"] = counts.chains
    # None stands for a warm-up that repeats itself, longer each time, until the chains agree.
    settings["warmup"] = None if plan.may_restart else plan.warmup
    if problem.rate_bounds is not None:
        settings["learned_rate"] = float(problem.rate[0, 0])
    return Run(
        problem=problem,
        parents=counts.kept()[0],
        log_posterior=search.log_posterior,
        best_parents=np.array(search.best_graph),
        best_log_posterior=search.best_log_posterior,
        edge_probabilities=_as_matrix(counts, means.mean(axis=0)),
        chain_edge_probabilities=_as_matrix(counts, means.astype(np.float32)),
        diagnostics=replace(diagnostics, scalars=diagnostics.scalars | error),
        stop_reason=stop_reason,
        settings=settings,
        steps={
            "warmup": sample.warmup_steps,
            "sampling": counts.counted * plan.thin,
            "between_draws": counts.keep_every * plan.thin,
        },
        seconds=dict(job.seconds),
        acceptance={move.name: accepted / tried for move, accepted, tried in moves if tried},
        warnings=problem.warnings
        + rate_warnings(problem, plan.warmup)
        + (WARMUP_TRUNCATED,) * job.warmup_truncated,
        versions=library_versions(),
        **unknowns,
        **evidence,
    )


def _evidence(job: Job) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
    """The fields of a run that its ladder gives, and their error as a row of the diagnostics."""
    ladder, prior = job.population.ladder, GraphPrior.of(job.population.problem)
    if ladder is None or prior.required.any() or class_cost(prior) > LARGEST_PRIOR_COST:
        return {}, {}
    total, error = ladder.log_normaliser(job.plan.chains)
    evidence = total - log_total_by_classes(prior, Workers())
    row = {"rhat": np.nan, "ess": np.nan, "mcse": error}
    return {"log_normaliser": total, "log_evidence": evidence}, {"log_evidence": row}


def _as_matrix(means: BatchMeans, values: np.ndarray, unseen: float = 0.0) -> np.ndarray:
    """(..., m) values of the counted edges to (..., source, target)."""
    matrix = np.full((*values.shape[:-1], means.nodes, means.nodes), unseen, values.dtype)
    targets, sources = np.divmod(means.edges, means.nodes)
    matrix[..., sources, targets] = values
    return matrix


def _diagnostics(verdict: Verdict, remarks: list[str]) -> Diagnostics:
    (means, found), (skeleton, pairs) = verdict.edges, verdict.adjacencies
    targets, sources = np.divmod(means.edges[found.disagreeing], means.nodes)
    error = _as_matrix(skeleton, pairs.stated_mcse)
    settled = _as_matrix(skeleton, pairs.settled(verdict.job.plan.tolerance), unseen=True)
    return Diagnostics(
        converged=not verdict.reasons,
        edge_mcse=_as_matrix(means, found.stated_mcse),
        edge_rhat=_as_matrix(means, found.rhat, np.nan),
        edge_ess=_as_matrix(means, found.ess, np.nan),
        scalars=found.scalars,
        disagreements=tuple(zip(sources.tolist(), targets.tolist(), strict=True)),
        verdict=verdict.text(),
        advice=(*remarks, *verdict.advice()) if verdict.reasons else (),
        skeleton_converged=verdict.skeleton_converged,
        skeleton_mcse=error + error.T,
        skeleton_settled=settled & settled.T,
    )
