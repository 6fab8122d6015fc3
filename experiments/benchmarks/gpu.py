"""The GPU step: its launches as XLA plans them for an A100, and its speed if there is a GPU."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import a100, fits
from ngdag_jax.backend.hardware import find_hardware
from ngdag_jax.backend.programs import numerics
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.mcmc.adaptation import tempering
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.stage import Proposals
from ngdag_jax.mcmc.bulk import program
from ngdag_jax.mcmc.bulk.transfer import as_replicate
from ngdag_jax.mcmc.driver.executor import Executor, Task
from ngdag_jax.mcmc.driver.job import Job, shares
from ngdag_jax.mcmc.driver.loop import Loop
from ngdag_jax.mcmc.driver.plan import Plan, make_plan, stack_size, with_ladder, working_bytes
from ngdag_jax.mcmc.kernel import cycles
from ngdag_jax.mcmc.kernel.chunk import ChunkResult, ChunkSchedule
from ngdag_jax.simulation import simulate

PARTS = ["speed", "counts", "ladder", "bulk", "aml"]
SETTINGS = SamplerSettings(sampler="fast", seed=1)

OPTIONS = {
    "parts": Option(["speed"], ["speed"], "speed needs the devices; the others do not", PARTS),
    "devices": Option(["cpu", "gpu"], ["cpu"], "where to time a fit", ["cpu", "gpu"]),
    "nodes": Option([18, 100], [10], "numbers of variables"),
    "steps": Option(4000, 200, "steps of each chain that are timed"),
}


def speed(device: str, nodes: int, steps: int) -> list[Row]:
    data = simulate(nodes, 200, seed=0).data
    settings = {"sampler": "fast", "device": device, "seed": 1}
    fits.fit(data, warmup=nodes, draws=4, **settings)
    started = time.perf_counter()
    post = fits.fit(data, warmup=steps // 2, draws=steps // 100, thin=50, **settings)
    proposals = post.settings["chains"] * steps
    rate = proposals / (time.perf_counter() - started - post.seconds["compile"])
    whole = fits.fit(data, max_seconds=steps / 100, **settings)
    return [
        {
            "part": "speed",
            "chains": post.settings["chains"],
            "proposals_per_second": rate,
            "fit_seconds": whole.seconds["sampling"] + whole.seconds["diagnostics"],
            "converged": whole.converged,
        }
    ]


def _cycle_counts(task: Task) -> a100.Counts:
    arguments = jax.tree.map(lambda array: np.asarray(array)[None], task)
    cycle = partial(cycles.advance_cycle, tuple(task[1].shares.tolist()))
    return a100.plan_counts(cycle, *arguments, cycles.first_state(*arguments), donated=(2,))


def _step_counts(population: Population, plan: Plan) -> Row:
    tables = Proposals.start(population.problem, "fast", np.random.default_rng(0)).tables
    schedule = ChunkSchedule._make([*np.ones(6, np.int64), shares(population, plan)])
    found = _cycle_counts((population.batches(Stage(0), tables)[0], schedule))
    return {
        "chains": plan.chains,
        "launches_per_cycle": found.launches,
        "launches_per_step": found.launches / int(schedule.shares.sum()),
        "host_reads": found.host_reads,
        "mib": found.bytes / 2**20,
    }


def counts(nodes: int) -> list[Row]:
    """Of the default plan's cycle. They depend on its shapes, and not on the data."""
    problem = build_problem(simulate(nodes, 200, seed=0).data, ModelSettings(edge_prior=0.01))
    plan = make_plan(nodes, SETTINGS, a100.HARDWARE)
    row = _step_counts(Population.start(problem, plan), plan)
    return [{"part": "counts", **row, "allowed_mib": working_bytes(nodes, plan.chains) / 2**20}]


def ladder(nodes: int) -> list[Row]:
    """Of a cycle that begins with a round of the ladder, whose tables are of the least width."""
    problem = build_problem(simulate(nodes, 200, seed=0).data, ModelSettings())
    plain = make_plan(nodes, SETTINGS, a100.HARDWARE)
    plan, population = with_ladder(plain), Population.start(problem, plain)
    population = population.with_ladder(replace(plan, table_bytes=0), plain.chains)
    return [{"part": "ladder", **_step_counts(population, plan)}]


def bulk(nodes: int) -> list[Row]:
    """Of a full stack of replicates. The programs on either side of a chunk must compile too."""
    problem = build_problem(simulate(nodes, 200, seed=0).data, ModelSettings())
    plan = make_plan(nodes, SETTINGS, a100.HARDWARE, bulk=True)
    size, one = (
        stack_size(nodes, plan, a100.HARDWARE, 10**6),
        as_replicate(Job.start(problem, plan)),
    )
    stack = jax.tree.map(lambda array: np.broadcast_to(array, (size, *array.shape)), one)
    with numerics():
        arguments = jax.eval_shape(program.start_chunks, stack)
    a100.compile_plan(program.start_chunks, stack)
    a100.compile_plan(program.end_chunks, stack, arguments[2].result)
    shares = tuple(one.task.shares.tolist())
    found = a100.plan_counts(partial(cycles.advance_cycle, shares), *arguments)
    row = {"chains": size * plan.chains, "launches_per_step": found.launches / sum(shares)}
    return [{"part": "bulk", **row, "host_reads": found.host_reads}]


class _CountingExecutor(Executor):
    """Runs a GPU's chunks in the CPU's form, which gives the same draws, and notes their cycles."""

    def __init__(self) -> None:
        super().__init__("fast", find_hardware("cpu"), 1)
        self.cycles: dict[tuple, tuple[Task, int]] = {}

    def run(self, tasks: list[Task]) -> Iterator[tuple[int, ChunkResult]]:
        for batch, schedule in tasks:
            key = (batch.target.terms.capacity, *schedule.shares)
            before = self.cycles.get(key, (None, 0))[1]
            self.cycles[key] = (batch, schedule), before + cycles.cycle_count(schedule)
        return super().run(tasks)


@patch.object(tempering, "MOST_NODES", 0)
def aml(shared: Path) -> list[Row]:
    """A fit by a GPU's plan, up to the search for the best graph. `ladder` counts what it lacks."""
    problem = build_problem(shared / "data" / "leukemia.csv", ModelSettings())
    job = Job.start(problem, make_plan(problem.nodes, SETTINGS, a100.HARDWARE))
    # At a GPU's speed, the clock would cut none of these chunks short.
    with closing(_CountingExecutor()) as executor, patch(f"{Loop.__module__}.CHUNK_SECONDS", 600):
        loop = Loop(executor, lambda: False, lambda _: None)
        loop.sample([job], None)
        loop.search_for_map([job])
    plans = [(_cycle_counts(task), task, number) for task, number in executor.cycles.values()]
    launches = sum(found.launches * number for found, _, number in plans)
    steps = sum(int(task[1].shares.sum()) * number for _, task, number in plans)
    return [
        {
            "part": "aml",
            "nodes": problem.nodes,
            "chains": job.plan.chains,
            "converged": job.converged,
            "steps": steps,
            "launches": launches,
            "launches_per_step": launches / steps,
            "host_reads": sum(found.host_reads for found, _, _ in plans),
        }
    ]


def cells(flags: Namespace) -> Iterator[Cell]:
    if "speed" in flags.parts:
        for device in flags.devices:
            find_hardware(device)
        for nodes in flags.nodes:
            for device in flags.devices:
                yield Cell(speed, {"device": device, "nodes": nodes, "steps": flags.steps})
    for part in (counts, ladder, bulk):
        if part.__name__ in flags.parts:
            yield from (Cell(part, {"nodes": nodes}) for nodes in flags.nodes)
    if "aml" in flags.parts:
        yield Cell(aml, {}, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    titles = {
        "speed": "Measured on the paper's design, n = 200, without compilation",
        "counts": "Counted in the plan compiled for an A100, not timed",
        "ladder": "With a ladder, counted likewise",
        "bulk": "A stack of replicates, counted likewise",
        "aml": "A whole AML fit with no ladder, counted likewise",
    }
    parts = results.groupby("part", sort=False)
    with out.figure("gpu", columns=len(parts)) as axes:
        for ax, (part, rows) in zip(axes, parts, strict=True):
            table = rows.drop(columns="part").dropna(axis=1, how="all")
            out.table(str(part), titles[str(part)], table)
            measure = "proposals_per_second" if part == "speed" else "launches_per_step"
            labels = [
                f"{row.get('device', 'A100')}\nq = {row['nodes']}" for _, row in table.iterrows()
            ]
            ax.bar(labels, table[measure], width=0.6)
            ax.set(ylabel=measure.replace("_", " ").capitalize())


EXPERIMENT = Experiment("benchmarks.gpu", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
