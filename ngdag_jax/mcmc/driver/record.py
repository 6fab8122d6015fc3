"""What a job shows to the outside: its progress, and at the end a `Run` with its verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.engine import EXACT_NODES, Progress
from ngdag_jax.core.run import Diagnostics, Run, StopReason, library_versions
from ngdag_jax.diagnostics.convergence import ConvergenceStatistics, faults, measure
from ngdag_jax.mcmc.driver.job import TOO_SOON, Job, Sample
from ngdag_jax.mcmc.driver.loop import timed
from ngdag_jax.mcmc.driver.map_search import MapSearch
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.empirical_bayes import rate_warnings
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.prior_total import class_cost, log_total_by_classes

LARGEST_PRIOR_COST = 3e8  # a few seconds
PLAUSIBLE = 0.05  # of an edge, in any one chain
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
        stages = len(job.warmup.stages(job.population, plan))
        return Progress(f"Warming up {plan.chains} chains{again}", job.warmup.stage / stages)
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
    means = counts.chain_means()
    unknowns, totals = {}, sample.totals
    if sweep is not None:
        unknowns = sweep.unknowns.results(totals.reported / counts.counted, totals.kept())
        worst = {f"worst_{sweep.unknowns.noun.replace(' ', '_')}": totals.mixing(counts.counted)[0]}
        found = replace(found, scalars=found.scalars | worst)
    diagnostics = _diagnostics(job, sample, found, stop_reason, remarks)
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
        edge_probabilities=_as_matrix(sample, means.mean(axis=0)),
        chain_edge_probabilities=_as_matrix(sample, means.astype(np.float32)),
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
    total, error = ladder.log_normaliser(job.population.island[: job.plan.chains])
    evidence = total - log_total_by_classes(prior, Workers())
    row = {"rhat": np.nan, "ess": np.nan, "mcse": error}
    return {"log_normaliser": total, "log_evidence": evidence}, {"log_evidence": row}


def _as_matrix(sample: Sample, values: np.ndarray, unseen: float = 0.0) -> np.ndarray:
    """(..., m) values of the counted edges to (..., source, target)."""
    nodes = sample.problem.nodes
    matrix = np.full((*values.shape[:-1], nodes, nodes), unseen, values.dtype)
    targets, sources = np.divmod(sample.means.edges, nodes)
    matrix[..., sources, targets] = values
    return matrix


def _diagnostics(
    job: Job, sample: Sample, found: ConvergenceStatistics, stop: StopReason, remarks: list[str]
) -> Diagnostics:
    plan = job.plan
    reasons = faults(found, plan.tolerance, job.faults_of(sample))
    if plan.chains == 1:
        reasons.insert(0, "a single chain cannot show that it is not stuck")
    ending = {
        "tolerance": "The run stopped by itself.",
        "draws": "The run stopped after the requested draws.",
        "max_seconds": f"The run stopped at the time limit of {plan.max_seconds or 0:g} s.",
        "interrupted": "The run was interrupted.",
    }[stop]
    if (ladder := job.population.ladder) is not None and sample is job.sample:
        trips = ladder.rungs.traffic.round_trips[: plan.chains].sum()
        ending = f"Their ladders made {trips:,} round trips. {ending}"
    elif job.is_dense and not reasons:
        ending = f"They had no ladder, so may share a mode that is not the only one. {ending}"
    verdict = (
        f"Not converged: {'; '.join(reasons)}. {ending}"
        if reasons
        else f"Converged: {sample.means.chains} chains agree, and the largest Monte Carlo error "
        f"of an edge probability is {found.max_mcse:.2g} (tolerance {plan.tolerance:g}). {ending}"
    )
    worst = sample.means.edges[found.disagreeing]
    targets, sources = np.divmod(worst, sample.problem.nodes)
    return Diagnostics(
        converged=not reasons,
        edge_mcse=_as_matrix(sample, found.stated_mcse),
        edge_rhat=_as_matrix(sample, found.rhat, np.nan),
        edge_ess=_as_matrix(sample, found.ess, np.nan),
        scalars=found.scalars,
        disagreements=tuple(zip(sources.tolist(), targets.tolist(), strict=True)),
        verdict=verdict,
        advice=(*remarks, *_advice(job, found, stop), *_settled(job, sample, found))
        if reasons
        else (),
    )


def _advice(job: Job, found: ConvergenceStatistics, stop: StopReason) -> tuple[str, ...]:
    plan, advice = job.plan, []
    if plan.chains == 1:
        advice.append("Leave out --chains, or ask for at least 4.")
    if plan.sampler == "paper" and not found.chains_agree:
        advice.append("Use --sampler fast: single-edge steps can seldom reverse a strong edge.")
    longer = {
        "draws": "Leave out --draws, so that the run goes on until it converges, or raise it.",
        "interrupted": "Let the run finish; `ngdag resume` continues a saved one.",
    }.get(stop, "Raise --max-seconds; `ngdag resume` continues a saved run.")
    if found.chains_agree and found.max_mcse > plan.tolerance:
        factor = (found.max_mcse / plan.tolerance) ** 2
        advice.append(
            f"The chains agree, but need to be about {factor:,.1f} times as long. {longer}"
        )
    elif stop != "tolerance":
        advice.append(longer)
    if plan.sampler == "fast" and (len(found.disagreeing) or found.disputed_scalars):
        problem = job.population.problem
        if problem.nodes <= EXACT_NODES and not node_model(problem).no_closed_form:
            advice.insert(0, "Use --sampler exact: a table this small needs no chains.")
        if plan.draws is None and not plan.may_restart:
            advice.append("Leave out --warmup, so that the warm-up can grow as needed.")
        advice.append(
            "Narrow the search: give what is known of the order (--tiers, --forbid), fit fewer "
            "variables (--columns), or lower --edge-prior."
        )
    return tuple(advice)


def _settled(job: Job, sample: Sample, found: ConvergenceStatistics) -> list[str]:
    """Which part of an answer that has not converged can be used."""
    if set(job.faults_of(sample)) - {TOO_SOON} or found.too_short or sample.means.chains == 1:
        return []
    likely = sample.means.chain_means().max(axis=0) > PLAUSIBLE
    is_open = found.stated_mcse > job.plan.tolerance
    is_open[found.disagreeing] = True
    touched = np.union1d(*np.divmod(sample.means.edges[is_open], sample.problem.nodes))
    whole = sample.problem.nodes - len(touched)
    variables = f", and every edge of {whole:,} of the {sample.problem.nodes:,} variables"
    return [
        f"Settled so far: {(likely & ~is_open).sum():,} of the {(likely | is_open).sum():,} "
        f"plausible edges{variables if whole else ''}. `edge_diagnostics()` marks them."
    ]
