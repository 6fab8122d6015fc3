"""The host loop: run chunks until every job is done, time is up, or the user interrupts."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from typing import Literal

from ngdag_jax.backend import hosts
from ngdag_jax.backend.programs import compile_seconds
from ngdag_jax.mcmc.adaptation.schedule import map_search_stages
from ngdag_jax.mcmc.driver.executor import Executor
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.map_search import MapSearch
from ngdag_jax.mcmc.kernel.chunk import ChunkResult

CHUNK_SECONDS = 0.5
FEWEST_CHUNK_STEPS = 16
GRACE_SECONDS = 10.0  # past the limit, for a run that has no draws yet
WARMUP_SHARE = 0.6  # of the time limit, at most, so that a late run still has draws
FEWEST_DRAWS = 4

Cut = Literal["max_seconds", "interrupted"]


@dataclass
class Loop:
    executor: Executor
    interrupted: Callable[[], bool]
    after_round: Callable[[Sequence[Job]], None]
    _seconds_per_step: float | None = None  # of one job in a round

    def sample(
        self, jobs: Sequence[Job], seconds: float | None, each: float | None = None
    ) -> Cut | None:
        """Advance the jobs together for `seconds` in all, and no job for more than `each`.

        Returns what cut them short, if anything. All hosts decide on the same gathered numbers.
        """
        started, compiling = time.perf_counter(), compile_seconds()
        limit = max(0.0, hosts.gather(inf if seconds is None else seconds).min())
        for job in jobs:
            self._check(job)
        while True:
            if not (active := [job for job in jobs if not job.done]):
                return None
            interrupted, elapsed, compiled_for, *spent = hosts.gather(
                self.interrupted(),
                time.perf_counter() - started,
                compile_seconds() - compiling,
                *(job.seconds.get("sampling", 0.0) for job in active),
            ).max(axis=0)
            if interrupted:
                return "interrupted"
            # Compilation counts, but never takes more than half of the time.
            used, allowed = elapsed - compiled_for, limit - min(compiled_for, limit / 2)
            out_of_time = used + self._search_seconds(jobs, allowed / 4) >= allowed
            active = [
                job
                for job, own in zip(active, spent, strict=True)
                if not (_has_draws(job) and (out_of_time or own >= (each or inf)))
            ]
            if not active or used > allowed + GRACE_SECONDS:
                return "max_seconds"
            if used >= WARMUP_SHARE * allowed:
                with timed(active, "sampling"):
                    _truncate_warmups(active, out_of_time)
            if searching := [job for job in active if job.warmup.search_is_due]:
                with timed(searching[:1], "sampling"):
                    searching[0].search()
            else:
                self._round(active, active, min(CHUNK_SECONDS, limit / 20))
            self.after_round(jobs)

    def search_for_map(self, jobs: Sequence[Job]) -> list[MapSearch]:
        searches = [MapSearch(job) for job in jobs]
        while active := [search for search in searches if not search.done]:
            self._round(active, [search.job for search in active], CHUNK_SECONDS)
        return searches

    def _search_seconds(self, jobs: Sequence[Job], most: float) -> float:
        """The time to keep in hand. The first rounds overstate it, hence the cap."""
        stages = [
            stage for job in jobs for stage in map_search_stages(job.population.problem, job.plan)
        ]
        return min((self._seconds_per_step or 0.0) * sum(stage.steps for stage in stages), most)

    def _check(self, job: Job) -> float:
        """Judge the job if that is due, and return the seconds that it took."""
        if not job.check_is_due:
            return 0.0
        with timed([job], "diagnostics") as stopwatch:
            job.check()
        return stopwatch.seconds

    def _round(
        self, workers: Sequence[Job] | Sequence[MapSearch], jobs: Sequence[Job], seconds: float
    ) -> None:
        """One chunk for each worker. Its length follows the clock, but results do not."""
        known = self._seconds_per_step
        most_steps = (
            FEWEST_CHUNK_STEPS if known is None else max(FEWEST_CHUNK_STEPS, int(seconds / known))
        )
        with timed(jobs, "sampling") as stopwatch:
            chunks = [worker.next_chunk(most_steps) for worker in workers]
            tasks = [(batch, schedule) for batches, schedule in chunks for batch in batches]
            places = [(w, t) for w, (batches, _) in enumerate(chunks) for t in range(len(batches))]
            received: list[dict[int, ChunkResult]] = [{} for _ in workers]
            for position, result in self.executor.run(tasks):
                owner, batch = places[position]
                batches, schedule = chunks[owner]
                received[owner][batch] = result
                if len(received[owner]) == len(batches):
                    workers[owner].receive(
                        schedule, [received[owner].pop(t) for t in range(len(batches))]
                    )
                    # Here, the other replicates' chunks still run while this one is judged.
                    stopwatch.left_out += self._check(jobs[owner])
        steps = sum(int(schedule.stop - schedule.start) for _, schedule in chunks)
        measured = hosts.gather(stopwatch.seconds).max() / steps
        # A short chunk is mostly overhead, so it can show only that steps are cheaper than thought.
        if known is None or measured < known or steps >= most_steps * len(workers) / 4:
            self._seconds_per_step = measured


def _has_draws(job: Job) -> bool:
    sample = job.best_sample
    return sample is not None and sample.means.counted >= FEWEST_DRAWS


def _truncate_warmups(jobs: Sequence[Job], out_of_time: bool) -> None:
    """Give each stage that is left of a first warm-up one chunk, or none if time is up."""
    for job in jobs:
        while job.sample is None and job.earlier is None:
            job.warmup_truncated = True
            job.end_stage()
            if not out_of_time:
                break


@dataclass
class Stopwatch:
    seconds: float = 0.0
    left_out: float = 0.0  # seconds within the block that were counted as another kind


@contextmanager
def timed(jobs: Sequence[Job], kind: str) -> Iterator[Stopwatch]:
    """Share the time of a block among the jobs, with any compilation counted apart."""
    stopwatch, started, compiling = Stopwatch(), time.perf_counter(), compile_seconds()
    yield stopwatch
    compiled_for = compile_seconds() - compiling
    apart = compiled_for + stopwatch.left_out
    stopwatch.seconds = max(1e-9, time.perf_counter() - started - apart)
    for job in jobs:
        job.spend(kind, stopwatch.seconds / len(jobs))
        job.spend("compile", compiled_for / len(jobs))
