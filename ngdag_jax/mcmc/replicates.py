"""Chains for many data sets: on the device where their settings allow, and else from the host."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import takewhile

from ngdag_jax.backend import hosts
from ngdag_jax.backend.hardware import Hardware
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.core.engine import Control, Progress
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc import engine
from ngdag_jax.mcmc.bulk.driver import BulkDriver, NumberedJob
from ngdag_jax.mcmc.bulk.transfer import suits_device
from ngdag_jax.mcmc.driver.executor import Executor
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.loop import Loop
from ngdag_jax.mcmc.driver.map_search import MapSearch
from ngdag_jax.mcmc.driver.placement import choose_hardware
from ngdag_jax.mcmc.driver.plan import Plan, replicates_at_once, stack_size
from ngdag_jax.mcmc.driver.record import finished_run


def run_replicates(
    problems: Sequence[Problem], settings: Sequence[SamplerSettings], control: Control
) -> list[Run]:
    """A run for each problem, in order. Ctrl-C ends the list."""
    nodes = max(problem.nodes for problem in problems)
    hardware = choose_hardware(nodes, settings[0], len(problems))
    plans = [
        engine.plan_for(problem, own, hardware, bulk=True)
        for problem, own in zip(problems, settings, strict=True)
    ]
    hosts.check_same_task(problems, plans[0])
    at_once = replicates_at_once(nodes, plans[0], hardware)
    stack = stack_size(nodes, plans[0], hardware, len(problems))
    replicates = _Replicates(problems, plans, control, hardware, stack, at_once)
    with closing(Executor(plans[0].sampler, hardware, stack)) as executor:
        while len(replicates.runs) < len(problems):
            replicates.on_device()
            if not replicates.on_host(executor):
                break
    runs = replicates.runs
    return [runs[k] for k in takewhile(runs.__contains__, range(len(problems)))]


@dataclass
class _Replicates:
    problems: Sequence[Problem]
    plans: Sequence[Plan]
    control: Control
    hardware: Hardware
    stack_size: int
    at_once: int  # no more are started while the host's loop has so many
    started: int = 0
    runs: dict[int, Run] = field(default_factory=dict)
    jobs: dict[int, Job] = field(default_factory=dict)  # those for the host's loop

    def on_device(self) -> None:
        driver = BulkDriver(self.hardware, self.stack_size, self._new_jobs())
        for position, job, peak in driver.run(self.control.interrupted):
            if job.done and peak is not None:
                search = MapSearch(job)
                search.offer(peak.graph, float(peak.log_posterior))
                self.runs[position] = finished_run(search, "tolerance", [])
            else:
                self.jobs[position] = job
            self._report()

    def on_host(self, executor: Executor) -> bool:
        """Until there is room for newcomers. Returns False after Ctrl-C."""
        jobs, plan, control = self.jobs, self.plans[0], self.control
        if not jobs:
            if control.interrupted() and 0 not in self.runs:
                raise engine.nothing_drawn("interrupted", [])
            return not control.interrupted()
        loop = Loop(executor, lambda: control.interrupted() or self._has_room(), self._report)
        limit, compiled_before = plan.max_seconds, compile_seconds()
        if limit is not None:
            limit = sum(max(0, limit - job.seconds.get("sampling", 0)) for job in jobs.values())
        cut = loop.sample(list(jobs.values()), limit, plan.max_seconds)
        compiling = (compile_seconds() - compiled_before) / len(jobs)
        remarks = engine.compile_remarks(cut, plan, compiling)
        is_pause = cut == "interrupted" and not hosts.gather(control.interrupted()).any()
        leaving = [k for k, job in jobs.items() if (job.done if is_pause else job.best_sample)]
        finished = engine.finish(loop, list(map(jobs.pop, leaving)), cut, remarks)
        self.runs |= zip(leaving, finished, strict=True)
        is_ended = cut == "interrupted" and not is_pause
        if (0 not in self.runs) if is_ended else (jobs and not is_pause):
            raise engine.nothing_drawn(cut, remarks)
        return not is_ended

    def _new_jobs(self) -> Iterator[NumberedJob]:
        """Start jobs. Those that need the host's loop from the first step wait for it."""
        while self.started < len(self.problems) and len(self.jobs) < self.at_once:
            position, self.started = self.started, self.started + 1
            problem, plan = self.problems[position], self.plans[position]
            job = engine.start_job(problem, plan)
            if hosts.are_joined() or job.warmup.search_is_due or not suits_device(problem, plan):
                self.jobs[position] = job
            else:
                yield position, job

    def _has_room(self) -> bool:
        """Newcomers enter in groups, since only those at the same step can share a call."""
        done = sum(job.done for job in self.jobs.values())
        return self.started < len(self.problems) and 2 * done >= self.at_once

    def _report(self, _: object = None) -> None:
        done = len(self.runs) + sum(job.done for job in self.jobs.values())
        total = len(self.problems)
        self.control.report(Progress(f"{done:,} of {total:,} data sets done", done / total))
