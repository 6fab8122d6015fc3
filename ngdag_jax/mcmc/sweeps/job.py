"""A job whose chains each carry further unknowns. It has no ladder: replicas that exchange families
would have to share those unknowns, whose sweep could then not follow the cold replica alone."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from ngdag_jax.backend.hardware import Hardware
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.warmup import Warmup
from ngdag_jax.mcmc.driver.job import Job, Sample
from ngdag_jax.mcmc.driver.plan import BULK_CHAINS, MAX_BYTES, Plan, make_plan
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.mcmc.sweeps.cells import LatentCells
from ngdag_jax.mcmc.sweeps.changes import Changes
from ngdag_jax.mcmc.sweeps.unknowns import Totals, Unknowns
from ngdag_jax.scoring.by_chain import Members, Parts, chain_terms
from ngdag_jax.scoring.family import score_graphs, score_terms

CHAINS = 32
SWEEP_STEPS_PER_NODE = 8
GAPS_SWEEP_STEPS_PER_NODE = 16  # cells without bounds mix so fast that the graph sets the pace
WARMUP_STEPS_PER_NODE = 1152
KEPT_FLOATS = 2**21
FEWEST_KEPT_PER_CHAIN = 48
_STREAM = 4
_thread_pools = cache(ThreadpoolController)  # finding them takes longer than a sweep


def augmented_plan(
    problem: Problem, settings: SamplerSettings, hardware: Hardware, bulk: bool
) -> Plan:
    """Sweeps run on the host, so no device makes more chains free."""
    chains = settings.chains or (BULK_CHAINS if bulk else CHAINS)
    plan = make_plan(problem.nodes, replace(settings, chains=chains), hardware, bulk)
    thin, floats = SWEEP_STEPS_PER_NODE * problem.nodes, _unknowns(problem).draw_floats
    affordable = max(FEWEST_KEPT_PER_CHAIN, KEPT_FLOATS // (floats * plan.chains))
    return replace(
        plan,
        warmup=WARMUP_STEPS_PER_NODE * problem.nodes if settings.warmup is None else plan.warmup,
        thin=int(settings.thin or thin),
        most_kept=min(plan.most_kept, affordable),
    )


def _unknowns(problem: Problem) -> Unknowns:
    return LatentCells(problem) if problem.has_latent_cells else Changes(problem)


@dataclass(frozen=True)
class AugmentedPopulation(Population):
    """`terms` are common to all chains, and only shape the proposals. `parts` give the target."""

    parts: Parts | None = None

    @property
    def parents(self) -> np.ndarray:
        """(replica, target, source) bool."""
        return unpack_rows(self.graphs[:, : self.problem.nodes], self.problem.nodes)

    def batches(self, stage: Stage, tables: Tables) -> list[Batch]:
        assert self.parts is not None
        plain = Population.batches(self, stage, tables)
        size, terms = len(self.graphs) // len(plain), self.terms
        # Unused tables would only tell compiled programs apart.
        terms = terms._replace(local=replace(terms.local, tables=None))
        batches = []
        for number, batch in enumerate(plain):
            parts = self.parts.of_chains(slice(number * size, (number + 1) * size))
            own = terms._replace(by_chain=chain_terms(self.problem, parts, terms.capacity))
            batches.append(batch._replace(target=batch.target._replace(terms=own)))
        return batches


@dataclass
class AugmentedJob(Job):
    state: np.ndarray = field(default_factory=lambda: np.zeros(0))
    totals_by_start: dict[int, Totals] = field(
        default_factory=dict
    )  # by the step at which a sample began

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> Self:
        population = Population.start(problem, plan)
        job = cls(plan, population, Warmup.start(population, plan, 0))
        job._check_memory()
        job._set_state(job.unknowns.start(plan.replicas, job._random()))
        job._sample_if_warm()
        return job

    @classmethod
    def restored(cls, plain: Job, stored: dict[str, Any]) -> Self:
        job = cls(**vars(plain))
        for name, sample in job._samples().items():
            sums = (stored[f"{name}.unknowns.{key}"] for key in ("watched", "squares", "reported"))
            draws = stored[f"{name}.unknowns.draws"].swapaxes(0, 1)
            by_count = {(k + 1) * sample.means.keep_every: draw for k, draw in enumerate(draws)}
            job.totals_by_start[sample.warmup_steps] = Totals(*sums, draws=by_count)  # type: ignore[misc]
        job._set_state(stored["unknowns"])
        return job

    def stored(self) -> dict[str, Any]:
        """What `restored` needs beyond a plain job's state, under its keys on disk."""
        stored = {"unknowns": self.state}
        for name, sample in self._samples().items():
            totals = self.totals_by_start[sample.warmup_steps]
            arrays = vars(totals) | {"draws": totals.kept() if totals.draws else np.zeros((0, 0))}
            stored |= {f"{name}.unknowns.{key}": array for key, array in arrays.items()}
        return stored

    @cached_property
    def unknowns(self) -> Unknowns:
        return _unknowns(self.population.problem)

    def revise(self, plan: Plan) -> None:
        super().revise(plan)
        self._check_memory()

    def faults_of(self, sample: Sample) -> list[str]:
        _, count = self.totals_by_start.get(sample.warmup_steps, Totals()).mixing(
            sample.means.counted
        )
        own = f"the chains disagree on {count:,} {self.unknowns.noun}{'s' * (count > 1)}"
        return super().faults_of(sample) + [own] * (count > 0)

    def next_chunk(self, most_steps: int) -> tuple[list[Batch], ChunkSchedule]:
        """Always to the next sweep, so that the clock leaves no trace."""
        return super().next_chunk(self._period - self.population.step % self._period)

    def receive(self, schedule: ChunkSchedule, results: list[ChunkResult]) -> None:
        sample = self.sample
        before = 0 if sample is None else sample.means.counted
        super().receive(schedule, results)
        if sample is not None and sample.means.counted > before:
            self._count(sample, before)
        population = self._population
        if population.step == schedule.stop and population.step % self._period == 0:
            members, random = Members.of(population.parents), self._random()
            given = population.problem, self.state, self._parts, members
            # The matrices are small, so BLAS's threads would mostly wait.
            with _thread_pools().limit(limits=1, user_api="blas"):
                self._set_state(self.unknowns.sweep(*given, random))

    def end_stage(self) -> None:
        problem = self.population.problem
        common = replace(problem, gram=self.unknowns.common_gram(problem, self._parts))
        self.population = self.population.with_problem(common)
        super().end_stage()
        self._set_state(self.state)  # at the new rate

    def for_map_search(self) -> Job:
        """A stand-in whose scores, in the sample and in the search, can be compared."""
        sample = self.best_sample
        assert sample is not None
        problem, means = sample.problem, sample.means
        gram = self.unknowns.summary_gram(self.totals_by_start[sample.warmup_steps].kept())
        if gram is None:
            parts = self.unknowns.parts(problem, self.state)
        else:
            problem, graphs = replace(problem, gram=gram), means.kept()[0]
            parts = Parts.single(problem, np.broadcast_to(gram, self._parts.gram.shape))
            flat = graphs.reshape(-1, *graphs.shape[2:])
            scores = score_graphs(score_terms(problem, self.population.terms.capacity), flat)
            means = replace(means, log_posterior=[scores.sum(axis=1).reshape(graphs.shape[:2])])
            means.draws = [graphs]
        population = replace(self._population, parts=parts).with_problem(problem)
        sample = replace(sample, problem=problem, means=means)
        return Job(self.plan, population, self.warmup, sample, seconds=self.seconds)

    def completed(self, run: Run, stand_in: Job) -> Run:
        """The run with what is known of the unknowns."""
        sample = stand_in.sample
        assert sample is not None
        totals, counted = self.totals_by_start[sample.warmup_steps], sample.means.counted
        worst = {f"worst_{self.unknowns.noun.replace(' ', '_')}": totals.mixing(counted)[0]}
        return replace(
            run,
            problem=sample.problem,
            log_posterior=sample.means.kept()[1],
            diagnostics=replace(run.diagnostics, scalars=run.diagnostics.scalars | worst),
            **self.unknowns.results(totals.reported / counted, totals.kept()),
        )

    def _restart(self) -> None:
        self.earlier, self.sample = self.best_sample, None
        self.totals_by_start = {
            s.warmup_steps: self.totals_by_start[s.warmup_steps] for s in self._samples().values()
        }
        self.warmup = self.warmup.again(self.population, 0, self.warmup.restarts + 1)

    def _count(self, sample: Sample, before: int) -> None:
        """The graphs just counted were drawn given the present state."""
        totals, means = self.totals_by_start.setdefault(sample.warmup_steps, Totals()), sample.means
        state, times = self.state[: means.chains], means.counted - before
        watched = self.unknowns.watched(state)
        totals.watched = totals.watched + times * watched
        totals.squares = totals.squares + times * watched**2
        totals.reported = totals.reported + times * self.unknowns.reported(state).mean(axis=0)
        draw = self.unknowns.draw(self.state, self._parts)[: means.chains]
        totals.draws |= dict.fromkeys(range(before + 1, means.counted + 1), draw)
        if len(totals.draws) > means.counted // means.keep_every:
            totals.draws = {k: own for k, own in totals.draws.items() if k % means.keep_every == 0}

    def _samples(self) -> dict[str, Sample]:
        both = {"sample": self.sample, "earlier": self.earlier}
        return {name: own for name, own in both.items() if own and own.means.counted}

    def _set_state(self, state: np.ndarray) -> None:
        self.state = np.ascontiguousarray(state)
        parts = self.unknowns.parts(self.population.problem, self.state)
        self.population = replace(AugmentedPopulation(**vars(self.population)), parts=parts)

    def _check_memory(self) -> None:
        plan, problem = self.plan, self.population.problem
        table = problem.rows_used * problem.nodes if problem.has_latent_cells else problem.nodes**3
        kept = (plan.draws or plan.most_kept) * self.unknowns.draw_floats
        if (needed := 8 * plan.chains * (3 * kept + 8 * table)) > MAX_BYTES:
            raise InputError(
                f"With {problem.augmented_by}, {plan.chains:,} chains would need about "
                f"{needed / 2**30:,.0f} GiB of memory, and the limit is {MAX_BYTES // 2**30} GiB. "
                "Lower --chains or --draws, or fit a smaller table."
            )

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self.plan.seed, _STREAM, self.population.step])

    @property
    def _period(self) -> int:
        only_gaps = isinstance(self.unknowns, LatentCells) and self.unknowns.are_unbounded
        per_node = GAPS_SWEEP_STEPS_PER_NODE if only_gaps else SWEEP_STEPS_PER_NODE
        return per_node * self.population.problem.nodes

    @property
    def _population(self) -> AugmentedPopulation:
        assert isinstance(self.population, AugmentedPopulation)
        return self.population

    @property
    def _parts(self) -> Parts:
        assert self._population.parts is not None
        return self._population.parts
