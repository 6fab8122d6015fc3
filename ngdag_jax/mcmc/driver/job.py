"""One data set's way from warm-up to a verdict. It asks for chunks and takes in their results."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, BatchMeans
from ngdag_jax.diagnostics.convergence import (
    EDGE_RHAT_LIMIT,
    TOO_FEW_DRAWS,
    ConvergenceStatistics,
    faults,
    measure,
)
from ngdag_jax.mcmc.adaptation import tempering
from ngdag_jax.mcmc.adaptation.crossover import trailing_islands
from ngdag_jax.mcmc.adaptation.order_search import DENSE_DEGREE, SWEEPS_PER_DEGREE, OrderSearch
from ngdag_jax.mcmc.adaptation.population import Population, by_replica
from ngdag_jax.mcmc.adaptation.schedule import Stage, warmup_steps
from ngdag_jax.mcmc.adaptation.warmup import Warmup
from ngdag_jax.mcmc.driver.plan import COUNT_STEPS_PER_NODE, Plan, with_ladder
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, draw_capacity
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.sweeps.sweep import has_unknowns
from ngdag_jax.mcmc.sweeps.unknowns import Totals

FIRST_BATCH_SIZE = 16
MAX_COUNTS_PER_CHUNK = 2**15  # the device counts in 16 bits
NEVER = 2**60
LEAST_STEPS_PER_NODE = 200
PATIENCE = 3  # chains that look stuck after sampling for so many warm-ups start again
MORE_PATIENCE = 4
FROZEN_RHAT = 3.0
NODES_PER_PATIENCE = 50
TOO_SOON = "the chains were slow to find their modes, and have not yet held them for long"
SLOW_PATIENCE = 8
NEARLY_DONE = 1.5  # the error over the tolerance
NO_LADDER = "the graphs are dense, and the chains have had no ladder"
# On a GPU steps are dear, and small graphs mix in fewer of them with more re-shares.
SMALL_GPU_SHARES = {"edge": 16, "swap": 4, "reshare": 8, "jump": 4}
LADDER_AT_ONCE = 64  # nodes. A dense posterior on so few gets a ladder before it can be stuck


@dataclass
class Sample:
    """The draws that followed one warm-up."""

    problem: Problem
    warmup_steps: int
    means: BatchMeans
    next_check: int  # counted graphs
    last_error: float = 0.0  # the largest MCSE at the last check
    totals: Totals = field(default_factory=Totals)  # of any unknowns beside the graph


@dataclass
class Job:
    plan: Plan
    population: Population
    warmup: Warmup
    sample: Sample | None = None  # None during a warm-up
    earlier: Sample | None = None  # from before the last restart, in case time runs out
    warmup_truncated: bool = False  # the time limit cut the warm-up short
    seconds: dict[str, float] = field(default_factory=dict)
    statistics: ConvergenceStatistics | None = None
    converged: bool = False  # the last check met the tolerance
    restarted_at: tuple[int, float] = (0, 0.0)  # the step, and the seconds of sampling by then

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> "Job":
        sweeps = _search_sweeps(problem, plan, DENSE_DEGREE)
        population = Population.start(problem, plan)
        job = cls(plan, population, Warmup.start(population, plan, sweeps))
        job._sample_if_warm()
        return job

    @property
    def done(self) -> bool:
        if self.plan.draws is None:
            return self.converged
        return self.sample is not None and self.sample.means.counted >= self.plan.draws

    @property
    def best_sample(self) -> Sample | None:
        """The longest sample, or the one that met the tolerance."""
        if self.converged:
            return self.sample
        samples = [s for s in (self.sample, self.earlier) if s and s.means.counted]
        return max(samples, key=lambda sample: sample.means.counted, default=None)

    def revise(self, plan: Plan) -> None:
        """Take on a resumed run's stopping settings. Unchanged ones leave its course unchanged."""
        new_goal = (plan.tolerance, plan.draws) != (self.plan.tolerance, self.plan.draws)
        self.plan = plan
        if new_goal:
            self.converged = False
            if self.sample is not None and self.sample.last_error:
                self.sample.next_check = min(self.sample.next_check, self.sample.means.counted)
        if self.warmup_truncated and plan.draws is None:
            # Draws after a truncated warm-up can never converge, so they are not kept.
            self.sample, self.warmup_truncated = None, False
            self.warmup = self.warmup.again(self.population, self.warmup.sweeps, restarts=0)
            self._sample_if_warm()

    def faults_of(self, sample: Sample) -> list[str]:
        """What stands against a sample, whatever its statistics say."""
        if self.warmup_truncated:
            return ["the time limit cut the warm-up short"]
        # Chains that have had no time to move agree, but prove nothing.
        steps = sample.means.counted * self.plan.thin
        if steps < LEAST_STEPS_PER_NODE * sample.problem.nodes:
            return [TOO_FEW_DRAWS]
        # Where modes were slow to turn up, a better one may be as slow.
        found = [TOO_SOON] * (steps < self.warmup.restarts * sample.warmup_steps)
        sweep, ladder = self.population.sweep, self.population.ladder
        found += [NO_LADDER] * self._lacks_ladder
        found += ladder.faults(self.plan.chains) if ladder else []
        if sweep is not None and (count := sample.totals.mixing(sample.means.counted)[1]):
            found.append(
                f"the chains disagree on {count:,} {sweep.unknowns.noun}{'s' * (count > 1)}"
            )
        return found

    def spend(self, kind: str, seconds: float) -> None:
        self.seconds[kind] = self.seconds.get(kind, 0.0) + seconds

    def next_chunk(self, most_steps: int) -> tuple[list[Batch], ChunkSchedule]:
        """The next chunk. It ends no later than the stage or the batch."""
        step, origin, thin = self.population.step, self.warmup.stage_start, self.plan.thin
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            thin, draw_every = self.warmup.intervals(self.population, stage)
            end = origin + stage.steps
        else:
            assert self.sample is not None
            means = self.sample.means
            last = min((means.full_batches + 1) * means.batch_size, self.plan.draws or NEVER)
            draw_every, end = means.keep_every * thin, origin + last * thin
        next_draw = _next_multiple(step, origin, draw_every)
        size = self.plan.batch_size
        capacity = draw_capacity(self.population.graphs[:size].size, size)
        end = min(end, next_draw + (capacity - 1) * draw_every)
        # Always as far as the next sweep, so that the clock leaves no trace.
        stop = min(
            end, self.population.next_sweep or step + most_steps, step + MAX_COUNTS_PER_CHUNK * thin
        )
        numbers = (step, stop, _next_multiple(step, origin, thin), thin, next_draw, draw_every)
        schedule = ChunkSchedule._make(
            [*map(np.int64, numbers), shares(self.population, self.plan)]
        )
        return self.population.batches(stage or Stage(0), self.warmup.tables), schedule

    def receive(self, schedule: ChunkSchedule, results: list[ChunkResult]) -> None:
        due = self.population.next_sweep
        self.population = self.population.advanced(results, int(schedule.stop))
        if self.population.step == schedule.stop:
            self._count(schedule, results)
        if self.population.step == due:
            self.population = self.population.swept(self.plan)

    def _count(self, schedule: ChunkSchedule, results: list[ChunkResult]) -> None:
        stop, nodes = int(schedule.stop), self.population.problem.nodes
        chains = self.plan.chains
        counted = _due_by(stop, schedule.next_count, schedule.count_every)
        kept = _due_by(stop, schedule.next_draw, schedule.draw_every)
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            draws = by_replica([result.draws[:kept] for result in results])
            self.warmup = replace(self.warmup, seen=self.warmup.seen.plus(counted, draws, results))
            if stop == self.warmup.stage_start + stage.steps:
                self.end_stage()
            return

        def of_chains(part: Callable[[ChunkResult], np.ndarray]) -> np.ndarray:
            return by_replica(list(map(part, results)))[:chains]

        assert self.sample is not None
        means, counts = self.sample.means, of_chains(lambda result: result.counts[:nodes, :nodes])
        log_posterior = of_chains(lambda result: result.log_posterior[:kept])
        means.add(
            counted, counts, of_chains(lambda result: result.draws[:kept, :nodes]), log_posterior
        )
        means.tried += of_chains(lambda result: result.tried).sum(axis=0)
        means.accepted += of_chains(lambda result: result.accepted).sum(axis=0)
        self.statistics = None
        if self.plan.draws is None:
            means.thin(self.plan.most_kept)
        if counted and (sweep := self.population.sweep) is not None:
            own = sweep.state[:chains], sweep.sufficient[:chains]
            numbers = range(means.counted - counted + 1, means.counted + 1)
            self.sample.totals.add(sweep.unknowns, *own, numbers)
            self.sample.totals.thin(means.keep_every)

    def search(self) -> None:
        self.warmup, self.population = self.warmup.search(self.population, self.plan)

    def end_stage(self) -> None:
        population = self.population.with_common_statistics()
        self.warmup, self.population = self.warmup.end_stage(
            population, self.plan, self.warmup_truncated
        )
        self._sample_if_warm()

    @property
    def check_is_due(self) -> bool:
        if self.plan.draws is not None or self.sample is None or self.converged:
            return False
        means = self.sample.means
        return means.counted >= self.sample.next_check and means.counted % means.batch_size == 0

    def check(self) -> None:
        """Stop, go on, or start again. The step counts decide when, never the clock."""
        assert self.sample is not None
        means, plan = self.sample.means, self.plan
        self.statistics = statistics = measure(means, plan.tolerance)
        self.converged = not faults(statistics, plan.tolerance, self.faults_of(self.sample))
        self.sample.last_error = statistics.max_mcse
        worst = statistics.worst_rhat if len(statistics.disagreeing) else 1.0
        excess = statistics.largest_standard_error / plan.tolerance
        self.sample.next_check = int(
            next_check(means.counted, excess, statistics.chains_agree, worst, plan.device)
        )
        stuck = statistics.looks_stuck and means.counted * plan.thin >= self._patience(statistics)
        is_far = excess > NEARLY_DONE or not statistics.chains_agree
        needs_more = self._lacks_ladder or (is_far and self._wider_tables_are_due)
        if plan.may_restart and (stuck or needs_more) and not self.converged:
            self._restart()

    @property
    def _wider_tables_are_due(self) -> bool:
        """They admit more modes, and a long run can afford to build them."""
        assert self.sample is not None
        ladder, plan = self.population.ladder, self.plan
        patience = PATIENCE * warmup_steps(plan, self.warmup.restarts)
        is_long = self.sample.means.counted * plan.thin >= patience
        return is_long and ladder is not None and ladder.may_widen(plan.table_bytes)

    @property
    def _may_have_ladder(self) -> bool:
        problem = self.population.problem
        is_plain = self.plan.sampler == "fast" and self.population.sweep is None
        return is_plain and 2 < problem.nodes <= tempering.MOST_NODES

    @property
    def is_dense(self) -> bool:
        """Such posteriors have modes that local moves neither find nor leave."""
        edges = self.warmup.proposals.frequencies.sum()
        return bool(2 * edges >= DENSE_DEGREE * self.population.problem.nodes)

    @property
    def _lacks_ladder(self) -> bool:
        is_due = self.is_dense and self.population.problem.nodes <= LADDER_AT_ONCE
        return is_due and self._may_have_ladder and not self.plan.has_ladder

    def _patience(self, statistics: ConvergenceStatistics) -> int:
        """The steps of sampling before which no restart is made."""
        steps = least_patience(self.population.problem.nodes, self.plan, self.warmup.restarts)
        worst = np.inf if statistics.disputed_scalars else statistics.worst_rhat
        excess = statistics.largest_standard_error / self.plan.tolerance
        if not self.plan.has_ladder:
            return steps * (SLOW_PATIENCE if is_only_slow(worst, excess) else 1)
        # With a ladder, a restart may only throw good draws away.
        return steps if statistics.disputed_scalars else steps * MORE_PATIENCE

    def _restart(self) -> None:
        """Warm up again, with a ladder or else for longer. Search again if an island trails."""
        population, sweeps = self.population, 0
        self.earlier, self.sample = self.best_sample, None
        if self._may_have_ladder and not self.plan.has_ladder:
            self._add_ladder()
            return
        if (ladder := population.ladder) is not None:
            ladder = ladder.widened(population.problem, self.plan.table_bytes)
            self.population = replace(population, ladder=ladder)
        restarts, islands = self.warmup.restarts + 1, population.island
        if len(trailing_islands(population.graphs, population.scores, islands)):
            sweeps = _search_sweeps(population.problem, self.plan, least_degree=0) * 2**restarts
        self._warm_up_again(sweeps, restarts)

    def _add_ladder(self) -> None:
        chains, self.plan = self.plan.chains, with_ladder(self.plan)
        self.population = self.population.with_ladder(self.plan, chains)
        self._warm_up_again(0, self.warmup.restarts)

    def _warm_up_again(self, sweeps: int, restarts: int) -> None:
        self.warmup = self.warmup.again(self.population, sweeps, restarts)
        self.restarted_at = self.population.step, self.seconds.get("sampling", 0.0)

    def _sample_if_warm(self) -> None:
        is_warm = self.warmup.current(self.population, self.plan) is None
        if is_warm and self._lacks_ladder and not self.warmup_truncated:
            self._add_ladder()
        if self.warmup.current(self.population, self.plan) is not None:
            return
        plan, problem = self.plan, self.population.problem
        batch_size = FIRST_BATCH_SIZE * 2**self.warmup.restarts
        if plan.draws is not None:
            batch_size = 2 ** (plan.draws // MAX_BATCHES).bit_length()
        elif self.warmup_truncated or plan.thin > 4 * problem.nodes:
            batch_size = 1
        means = BatchMeans.empty(problem.nodes, plan.chains, len(MOVES[plan.sampler]), batch_size)
        first_check = max(FIRST_BATCH_SIZE, batch_size) * MAX_BATCHES // 2
        self.sample = Sample(problem, self.population.step, means, first_check)


def next_check(counted: Any, excess: Any, agree: Any, worst_rhat: Any, device: str) -> Any:
    """The count at which to check again. `excess` is the largest error over the tolerance."""
    xp = namespace(counted)
    # The error falls with the root of the length; aim a little past where it should pass.
    growth, least = 1.05 * excess**2, xp.where(agree, 1.1, 1.4)
    if device == "gpu":
        # So many chains wait only for R-hat, whose square exceeds 1 by about 1 / length.
        growth = xp.maximum(growth, 1.05 * (worst_rhat**2 - 1) / (EDGE_RHAT_LIMIT**2 - 1))
        least = xp.where(worst_rhat > 1, 1.1, least)
    return (counted * xp.clip(growth, least, 2)).astype(int) + 1


def is_only_slow(worst_rhat: Any, excess: Any) -> Any:
    """Such chains get there sooner than a ladder, which has far fewer."""
    return (worst_rhat < FROZEN_RHAT) | (excess < 1)


def least_patience(nodes: int, plan: Plan, restarts: int) -> int:
    """Among many edges, some rare one always looks stuck for a while."""
    return PATIENCE * max(1, nodes // NODES_PER_PATIENCE) * warmup_steps(plan, restarts)


def shares(population: Population, plan: Plan) -> np.ndarray:
    """Each move's steps in a cycle. With a ladder, that is about as long as a count."""
    words, cycles = population.graphs.shape[-1], 1
    own = {move.name: move.share for move in MOVES[plan.sampler]}
    if plan.device == "gpu":  # each cycle has an overhead there
        cycles, own = min(words, 4), SMALL_GPU_SHARES if words == 1 else own
    if plan.has_ladder:
        cycles = -(-COUNT_STEPS_PER_NODE * population.problem.nodes // sum(own.values()))
    return cycles * np.array(list(own.values()))


def _search_sweeps(problem: Problem, plan: Plan, least_degree: float) -> int:
    """The length of a search over orders, or 0 if there should be none."""
    may_search = plan.sampler == "fast" and plan.warmup and not has_unknowns(problem)
    search = OrderSearch.of(problem) if may_search else None
    if search is None or (least_degree and search.is_plainly_sparse()):
        return 0
    if (degree := search.pilot_degree()) < least_degree:
        return 0
    return round(SWEEPS_PER_DEGREE * max(degree, DENSE_DEGREE))


def _next_multiple(step: int, origin: int, period: int) -> int:
    return step + period - (step - origin) % period


def _due_by(stop: int, first: int, period: int) -> int:
    return max(0, int((stop - first) // period) + 1)
