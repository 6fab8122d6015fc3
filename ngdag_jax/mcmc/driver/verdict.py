"""Whether a job has converged, in words, and what to do if it has not."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ngdag_jax.core.engine import EXACT_NODES
from ngdag_jax.core.run import StopReason
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.diagnostics.convergence import ConvergenceStatistics, faults
from ngdag_jax.mcmc.adaptation.tempering import FEW_TRIPS
from ngdag_jax.mcmc.driver.job import TOO_SOON, Job, Sample
from ngdag_jax.mcmc.driver.loop import WARMUP_SHARE
from ngdag_jax.models.node_model import node_model

PLAUSIBLE = 0.05  # of an edge, in any one chain
EARLIER_DRAWS = "the numbers shown are from earlier draws"

Measured = tuple[BatchMeans, ConvergenceStatistics]


@dataclass
class Verdict:
    job: Job
    sample: Sample  # the one that is shown
    edges: Measured
    adjacencies: Measured
    stop: StopReason

    @cached_property
    def known_faults(self) -> list[str]:
        """Those that stand against edges and adjacencies alike."""
        known = self.job.faults_of(self.sample)
        if self.sample is not self.job.sample:
            # A ladder's round trips since then say nothing about these draws.
            known = [EARLIER_DRAWS, *(fault for fault in known if fault != FEW_TRIPS)]
        return ["a single chain cannot show that it is not stuck"] * (
            self.job.plan.chains == 1
        ) + known

    @cached_property
    def reasons(self) -> list[str]:
        return faults(self.edges[1], self.job.plan.tolerance, self.known_faults)

    @property
    def skeleton_converged(self) -> bool:
        own = faults(self.adjacencies[1], self.job.plan.tolerance, self.known_faults)
        return not (self.reasons and own)

    def text(self) -> str:
        job, plan, pairs = self.job, self.job.plan, self.adjacencies[1]
        ending = {
            "tolerance": "The run stopped by itself.",
            "draws": "The run stopped after the requested draws.",
            "max_seconds": f"The run stopped at the time limit of {plan.max_seconds or 0:g} s.",
            "interrupted": "The run was interrupted.",
        }[self.stop]
        if self.sample is not job.sample:
            ending = f"{ending} {self._new_start()}"
        elif (ladder := job.population.ladder) is not None:
            trips = ladder.rungs.traffic.round_trips[: plan.chains].sum()
            ending = f"The chains' ladders made {trips:,} round trips. {ending}"
        elif job.is_dense and not self.reasons:
            ending = f"They had no ladder, so may share a mode that is not the only one. {ending}"
        if not self.reasons:
            return (
                f"Converged: {plan.chains} chains agree, and the largest Monte Carlo error of an "
                f"edge probability is {self.edges[1].max_mcse:.2g} (tolerance {plan.tolerance:g}), "
                f"and of an adjacency {pairs.max_mcse:.2g}. {ending}"
            )
        state = "have converged" if self.skeleton_converged else "have not converged either"
        disputed = f"{len(pairs.disagreeing):,} in dispute and " if len(pairs.disagreeing) else ""
        return (
            f"Not converged: {'; '.join(self.reasons)}. The adjacencies, which ignore direction, "
            f"{state}, with {disputed}a largest error of {pairs.max_mcse:.3g}. {ending}"
        )

    def advice(self) -> list[str]:
        plan, found, advice = self.job.plan, self.edges[1], []
        if self.skeleton_converged:
            advice.append(
                "Use the adjacencies (`skeleton_probabilities`), but not yet the directions."
            )
        if plan.chains == 1:
            advice.append("Leave out --chains, or ask for at least 4.")
        if plan.sampler == "paper" and not found.chains_agree:
            advice.append("Use --sampler fast: single-edge steps can seldom reverse a strong edge.")
        if self.stop != "tolerance":
            advice.append(self._longer())
        if plan.sampler == "fast" and (len(found.disagreeing) or found.disputed_scalars):
            problem = self.job.population.problem
            if problem.nodes <= EXACT_NODES and not node_model(problem).no_closed_form:
                advice.insert(0, "Use --sampler exact: a table this small needs no chains.")
            if plan.draws is None and not plan.may_restart:
                advice.append("Leave out --warmup, so that the warm-up can grow as needed.")
            advice.append(
                "Narrow the search: give what is known of the order (--tiers, --forbid), fit fewer "
                "variables (--columns), or lower --edge-prior."
            )
        return advice + self._settled()

    def _new_start(self) -> str:
        """How far the job has got since the draws that are shown."""
        job = self.job
        warmup = "a further warm-up" + ", with ladders," * job.plan.has_ladder
        if job.sample is None:
            done, total = warmup_progress(job)
            return (
                f"It is in {warmup} and {done / total:.0%} through it, which needs "
                f"{_duration(job, total - done)} more."
            )
        new, old = job.sample.means.counted, self.sample.means.counted
        return (
            f"It has ended {warmup} and made {new:,} new draws a chain. They will be shown once "
            f"they converge, or number {old:,}, which needs "
            f"{_duration(job, (old - new) * job.plan.thin)} more."
        )

    def _longer(self) -> str:
        job, found = self.job, self.edges[1]
        done, total = warmup_progress(job)
        if job.sample is None:
            left = _duration(job, total - done)
            return (
                f"`ngdag resume` goes on with the warm-up, which needs {left} more. New draws come "
                "only after it, so give a --max-seconds well above that."
            )
        longer = {
            "draws": "Leave out --draws, so that the run goes on until it converges, or raise it.",
            "interrupted": "Let the run finish; `ngdag resume` continues a saved one.",
        }.get(self.stop, "Raise --max-seconds; `ngdag resume` continues a saved run.")
        if job.warmup_truncated:
            return (
                f"{longer} The warm-up then starts anew, and is cut short unless the limit is "
                f"{_duration(job, total / WARMUP_SHARE)} or more."
            )
        if self.sample is job.sample and found.chains_agree and found.max_mcse > job.plan.tolerance:
            factor = (found.max_mcse / job.plan.tolerance) ** 2
            return f"The chains agree, but need to be about {factor:,.1f} times as long. {longer}"
        return longer

    def _settled(self) -> list[str]:
        """Which part of an answer that has not converged can be used."""
        # Earlier draws of dense graphs may have had no ladder.
        harmless = {TOO_SOON} if self.job.is_dense else {TOO_SOON, EARLIER_DRAWS}
        (means, found), tolerance = self.edges, self.job.plan.tolerance
        if set(self.known_faults) - harmless or found.too_short:
            return []

        def share(means: BatchMeans, found: ConvergenceStatistics) -> str:
            likely, settled = means.chain_means().max(axis=0) > PLAUSIBLE, found.settled(tolerance)
            return f"{(likely & settled).sum():,} of the {(likely | ~settled).sum():,} plausible"

        touched = np.union1d(*np.divmod(means.edges[~found.settled(tolerance)], means.nodes))
        whole = means.nodes - len(touched)
        variables = f", and every edge of {whole:,} of the {means.nodes:,} variables"
        return [
            f"Settled so far: {share(*self.adjacencies)} adjacencies, {share(*self.edges)} "
            f"edges{variables if whole else ''}. `edge_diagnostics()` marks them."
        ]


def warmup_progress(job: Job) -> tuple[int, int]:
    """The steps that the warm-up under way has made, and those that it has in all."""
    warmup = job.warmup
    steps = [stage.steps for stage in warmup.stages(job.population, job.plan)]
    return sum(steps[: warmup.stage]) + job.population.step - warmup.stage_start, sum(steps)


def _duration(job: Job, steps: float) -> str:
    """At the pace since the last restart. That before it gives only a floor: a ladder is slower."""
    is_timed = job.population.step > job.restarted_at[0]
    step, seconds = job.restarted_at if is_timed else (0, 0.0)
    pace = (job.seconds["sampling"] - seconds) / (job.population.step - step)
    return f"{'about' if is_timed else 'at least'} {max(1, math.ceil(steps * pace)):,} s"
