"""A finished job as a `Run`, with its convergence put into words."""

from functools import cache
from importlib.metadata import version
from platform import python_version

import numpy as np

from ngdag_jax.core.run import Diagnostics, Run, StopReason
from ngdag_jax.diagnostics.convergence import Measurements, measure
from ngdag_jax.mcmc.adaptation.empirical_bayes import rate_warnings
from ngdag_jax.mcmc.driver.job import Job, Sample
from ngdag_jax.mcmc.driver.loop import timed
from ngdag_jax.mcmc.driver.map_search import Quench
from ngdag_jax.mcmc.kernel.chunk import MOVES

LIBRARIES = ("ngdag-jax", "jax", "jaxlib", "numpy", "tensorflow-probability", "arviz")
SCALAR_NAMES = {"log_posterior": "the log posterior", "n_edges": "the number of edges"}
HURRIED = (
    "The time limit cut the warm-up short, so a learned rate may be off, and the same seed may "
    "not give the same result. Raise --max-seconds."
)


def conclude(quench: Quench, stop_reason: StopReason) -> Run:
    job = quench.job
    plan, sample = job.plan, job.best_sample
    assert sample is not None
    tally, problem = sample.tally, sample.problem
    with timed([job], "diagnostics"):
        found = job.reading
        if not (isinstance(found, Measurements) and found.complete and sample is job.sample):
            found = measure(tally, plan.tolerance)
    means = tally.chain_means()
    draws, log_posterior = tally.kept()
    moves = zip(MOVES[plan.sampler], tally.moved.tolist(), tally.tried.tolist(), strict=True)
    settings = problem.settings | {
        name: getattr(plan, name)
        for name in ("sampler", "tolerance", "max_seconds", "chains", "draws", "thin", "seed")
    }
    # None stands for a warm-up that repeats itself, longer each time, until the chains agree.
    settings["warmup"] = None if plan.may_restart else plan.warmup
    if problem.rate_bounds is not None:
        settings["learned_rate"] = float(problem.rate[0, 0])
    return Run(
        problem=problem,
        parents=draws,
        log_posterior=log_posterior,
        best_parents=np.array(quench.best_graph),
        best_log_posterior=quench.best_log_posterior,
        edge_probabilities=_as_matrix(sample, means.mean(axis=0)),
        chain_edge_probabilities=_as_matrix(sample, means.astype(np.float32)),
        diagnostics=_diagnostics(job, sample, found, stop_reason),
        stop_reason=stop_reason,
        settings=settings,
        steps={
            "warmup": sample.warmup_steps,
            "sampling": tally.counted * plan.thin,
            "between_draws": tally.keep_every * plan.thin,
        },
        seconds=dict(job.seconds),
        acceptance={name: moved / tried for name, moved, tried in moves if tried},
        warnings=problem.warnings + rate_warnings(problem, plan.warmup) + (HURRIED,) * job.hurried,
        versions=dict(_versions()),
    )


@cache
def _versions() -> dict[str, str]:
    return {"python": python_version()} | {name: version(name) for name in LIBRARIES}


def _as_matrix(sample: Sample, values: np.ndarray, unseen: float = 0.0) -> np.ndarray:
    """(..., m) values of the tally's edges to (..., source, target)."""
    nodes = sample.problem.nodes
    matrix = np.full((*values.shape[:-1], nodes, nodes), unseen, values.dtype)
    targets, sources = np.divmod(sample.tally.edges, nodes)
    matrix[..., sources, targets] = values
    return matrix


def _diagnostics(job: Job, sample: Sample, found: Measurements, stop: StopReason) -> Diagnostics:
    plan = job.plan
    faults = _faults(job, found)
    ending = {
        "tolerance": "The run stopped by itself.",
        "draws": "The run stopped after the requested draws.",
        "max_seconds": f"The run stopped at the time limit of {plan.max_seconds or 0:g} s.",
        "interrupted": "The run was interrupted.",
    }[stop]
    verdict = (
        f"Not converged: {'; '.join(faults)}. {ending}"
        if faults
        else f"Converged: {plan.chains} chains agree, and the largest Monte Carlo error of an edge "
        f"probability is {found.max_mcse:.2g} (tolerance {plan.tolerance:g}). {ending}"
    )
    worst = sample.tally.edges[found.disagreeing]
    targets, sources = np.divmod(worst, sample.problem.nodes)
    return Diagnostics(
        converged=not faults,
        edge_mcse=_as_matrix(sample, found.mcse),
        edge_rhat=_as_matrix(sample, found.rhat, np.nan),
        edge_ess=_as_matrix(sample, found.ess, np.nan),
        scalars=found.scalars,
        disagreements=tuple(zip(sources.tolist(), targets.tolist(), strict=True)),
        verdict=verdict,
        advice=_advice(job, found, stop) if faults else (),
    )


def _faults(job: Job, found: Measurements) -> list[str]:
    faults = []
    if job.plan.chains == 1:
        faults.append("a single chain cannot show that it is not stuck")
    if found.too_short or not job.has_explored:
        faults.append("there are too few draws to judge")
    disputed = [SCALAR_NAMES[name] for name in found.unsettled_scalars]
    if count := len(found.disagreeing):
        disputed.insert(0, f"{count:,} edge{'s' * (count > 1)}")
    if disputed:
        faults.append(f"the chains disagree on {' and '.join(disputed)}")
    if found.max_mcse > job.plan.tolerance:
        faults.append(
            f"the largest Monte Carlo error is {found.max_mcse:.3g}, above the tolerance of "
            f"{job.plan.tolerance:g}"
        )
    return faults


def _advice(job: Job, found: Measurements, stop: StopReason) -> tuple[str, ...]:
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
    if plan.sampler == "fast" and (len(found.disagreeing) or found.unsettled_scalars):
        if plan.draws is None and not plan.may_restart:
            advice.append("Leave out --warmup, so that the warm-up can grow as needed.")
        advice.append(
            "Narrow the search: give what is known of the order (--tiers, --forbid), fit fewer "
            "variables (--columns), or lower --edge-prior."
        )
    return tuple(advice)
