"""The chains as an engine: a `Problem` in, a `Run` out."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import ClassVar, Self

from ngdag_jax.backend import hosts
from ngdag_jax.backend.hardware import Hardware, devices_of, find_hardware
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.core.engine import Control, NoResultError, Progress, Snapshot
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run, StopReason
from ngdag_jax.core.settings import NewGoal, SamplerSettings
from ngdag_jax.mcmc.driver.executor import Executor
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.loop import Cut, Loop, timed
from ngdag_jax.mcmc.driver.placement import choose_hardware
from ngdag_jax.mcmc.driver.plan import Plan, make_plan, revise_plan
from ngdag_jax.mcmc.driver.record import describe, finished_run
from ngdag_jax.mcmc.snapshot import job_from_state, job_to_state
from ngdag_jax.mcmc.sweeps.sweep import unknowns_of

NOTABLE_COMPILE_SHARE = 0.25  # of the time limit


class ChainEngine:
    name: ClassVar[str] = "mcmc"

    def __init__(self, job: Job) -> None:
        self._job = job

    @classmethod
    def start(cls, problem: Problem, settings: SamplerSettings) -> Self:
        plan = plan_for(problem, settings, choose_hardware(problem.nodes, settings))
        hosts.check_same_task([problem], plan)
        return cls(start_job(problem, plan))

    @classmethod
    def restore(cls, snapshot: Snapshot, goal: NewGoal) -> Self:
        job = job_from_state(snapshot.problem, snapshot.state)
        sweep = job.population.sweep
        plan = revise_plan(
            snapshot.problem.nodes, job.plan, goal, sweep.unknowns if sweep else None
        )
        job.revise(plan if devices_of(plan.device) else replace(plan, device="cpu"))
        hosts.check_same_task([snapshot.problem], job.plan, job.population.step)
        return cls(job)

    @property
    def has_ladder(self) -> bool:
        return self._job.plan.has_ladder

    def snapshot(self) -> Snapshot:
        return Snapshot(self.name, self._job.population.problem, job_to_state(self._job))

    def run(self, control: Control) -> Run:
        job, compiled_before = self._job, compile_seconds()
        with closing(
            Executor(job.plan.sampler, find_hardware(job.plan.device), stack_size=1)
        ) as executor:
            loop = Loop(executor, control.interrupted, lambda _: control.report(describe(job)))
            cut = loop.sample([job], _time_left(job.plan.max_seconds, control.started))
            remarks = compile_remarks(cut, job.plan, compile_seconds() - compiled_before)
            if job.best_sample is None:
                raise nothing_drawn(cut, remarks)
            control.report(Progress("Summarising", 0.99))
            return finish(loop, [job], cut, remarks)[0]


def plan_for(
    problem: Problem, settings: SamplerSettings, hardware: Hardware, bulk: bool = False
) -> Plan:
    return make_plan(problem.nodes, settings, hardware, bulk, unknowns_of(problem))


def start_job(problem: Problem, plan: Plan) -> Job:
    jobs: list[Job] = []
    with timed(jobs, "setup"):
        jobs.append(Job.start(problem, plan))
    return jobs[0]


def finish(loop: Loop, jobs: Sequence[Job], cut: Cut | None, remarks: list[str]) -> list[Run]:
    def stop_reason(job: Job) -> StopReason:
        return ("draws" if job.plan.draws else "tolerance") if job.done else cut or "max_seconds"

    return [
        finished_run(search, stop_reason(search.job), [] if search.job.done else remarks)
        for search in loop.search_for_map(jobs)
    ]


def _time_left(limit: float | None, started: float) -> float | None:
    return None if limit is None else limit - (time.perf_counter() - started)


def compile_remarks(cut: Cut | None, plan: Plan, seconds: float) -> list[str]:
    limit = plan.max_seconds
    if cut != "max_seconds" or limit is None or seconds < max(1, NOTABLE_COMPILE_SHARE * limit):
        return []
    return [
        f"Compilation took {seconds:.0f} s, against a time limit of {limit:g} s. It is needed "
        "once for each size of table, so a second run or `ngdag resume` will get further."
    ]


def nothing_drawn(cut: Cut | None, remarks: list[str]) -> NoResultError:
    if cut == "interrupted":
        return NoResultError("Interrupted in the warm-up, before the first draw.", interrupted=True)
    message = "The time limit passed before the first draw. Raise --max-seconds, or lower --thin."
    return NoResultError(" ".join([message, *remarks]), interrupted=False)
