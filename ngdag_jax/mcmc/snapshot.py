"""A job between two chunks, under its keys on disk, from which it goes on as it would have.

The keys are a promise to stored runs, so they do not follow the names of the fields.
"""

import json
from typing import Any

import jax
import numpy as np

from ngdag_jax.core.packing import pad
from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.mcmc.adaptation.blocks import no_blocks
from ngdag_jax.mcmc.adaptation.population import Population, islands_of
from ngdag_jax.mcmc.adaptation.stage import Proposals
from ngdag_jax.mcmc.adaptation.warmup import StageCounts, Warmup
from ngdag_jax.mcmc.driver.job import Job, Sample
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.moves.block import Arrangements, BlockTable, NodeBlock
from ngdag_jax.mcmc.kernel.moves.mode_jump import ModeJump
from ngdag_jax.mcmc.kernel.moves.swap import SwapSite
from ngdag_jax.mcmc.sweeps.sweep import Sweep, unknowns_of
from ngdag_jax.mcmc.sweeps.unknowns import Totals
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.empirical_bayes import with_rate

State = dict[str, Any]


def _keys(same: str, **renamed: str) -> dict[str, str]:
    """From each key on disk to its field."""
    return {key: key for key in same.split()} | renamed


PLAN = _keys(
    "sampler seed tolerance max_seconds draws chains warmup thin most_kept may_restart "
    "fewest_chains rungs device",
    teams="batches",
    width="batch_size",
)
JOB = _keys("seconds", hurried="warmup_truncated", settled="converged")
POPULATION = _keys("step keys graphs scores ladder")
WARMUP = _keys("restarts sweeps searches stage stage_start climbed")
PROPOSALS = _keys("", visits="frequencies", wishes="inclusion")
STAGE = _keys("counted draws exchanges", counts="edges")
SAMPLE = _keys("warmup_steps next_check last_error")
MEANS = _keys("nodes counted batch_size keep_every edges batches tried", moved="accepted")
TOTALS = _keys("watched squares reported")
# The positions of each move's proposal table among the arrays "deck.0" and so on.
TABLES: dict[str, tuple[range, Any]] = {
    "edge": (range(1), np.asarray),
    "swap": (range(1, 4), SwapSite),
    "reshare": (range(4, 5), np.asarray),
    "jump": (range(5, 9), ModeJump),
    "block": (range(9, 17), lambda *own: BlockTable(NodeBlock(*own[:5]), Arrangements(*own[5:]))),
}


def job_to_state(job: Job) -> State:
    record = _store(job, JOB) | {"plan": _store(job.plan, PLAN)}
    state: State = {"record": json.dumps(record)}
    state |= _store(job.population, POPULATION, "population.")
    state["population.padding"] = job.population.terms.capacity
    if job.population.sweep is not None:
        state["unknowns"] = job.population.sweep.state
    state |= _store(job.warmup, WARMUP, "warmup.") | _store(job.warmup.seen, STAGE, "warmup.")
    state |= _store(job.warmup.proposals, PROPOSALS, "warmup.")
    for move, (places, _) in TABLES.items():
        arrays = jax.tree.leaves(job.warmup.tables.get(move))
        state |= {f"deck.{place}": array for place, array in zip(places, arrays, strict=False)}
    for name, sample in (("sample", job.sample), ("earlier", job.earlier)):
        if sample is not None:
            state[f"{name}.draws"], state[f"{name}.log_posterior"] = sample.means.kept()
            state[f"{name}.rate"] = sample.problem.rate[0, 0]
            state |= _store(sample, SAMPLE, f"{name}.")
            state |= _store(sample.means, MEANS, f"{name}.tally.")
            if job.population.sweep is not None:
                state |= _store(totals := sample.totals, TOTALS, f"{name}.unknowns.")
                state[f"{name}.unknowns.draws"] = (
                    totals.kept() if totals.draws else np.zeros((0, 0))
                )
    return state


def job_from_state(problem: Problem, state: State) -> Job:
    if "population.rung_graphs" in state:
        state = _from_format_1(state)
    record = json.loads(state["record"])
    plan = Plan(**_fields(record["plan"], PLAN))
    tables: dict[str, Any] = {"paper": None}
    if plan.sampler == "fast":
        tables = {
            move: make(*(state[f"deck.{place}"] for place in places))
            for move, (places, make) in TABLES.items()
            if f"deck.{places[0]}" in state
        }
    if plan.rungs > 1:
        tables.setdefault("block", no_blocks(state["population.graphs"].shape[-1]))
    # Moves are only ever appended, so an older run lacks the last counts.
    for key in [key for key in state if key.endswith((".tally.tried", ".tally.moved"))]:
        state = state | {key: pad(state[key], len(MOVES[plan.sampler]))}
    state = {"warmup.climbed": state["population.graphs"][:, None][:, :0]} | state
    terms = node_model(problem).score_terms(state["population.padding"])
    unknowns = unknowns_of(problem)
    sweep = Sweep.at(problem, unknowns, state["unknowns"]) if unknowns else None
    proposals = Proposals.start(problem, plan.sampler, np.random.default_rng(0))
    for key in ("warmup.counts", "warmup.visits", "warmup.wishes"):  # not padded before format 3
        state[key] = pad(state[key], *state[key].shape[:-2], *proposals.free.shape)
    proposals = proposals._replace(tables=tables, **_fields(state, PROPOSALS, "warmup."))
    seen = StageCounts(**_fields(state, STAGE, "warmup."))
    return Job(
        plan=plan,
        population=Population(
            problem,
            terms,
            island=islands_of(plan),
            sweep=sweep,
            **_fields(state, POPULATION, "population."),
        ),
        warmup=Warmup(seen=seen, proposals=proposals, **_fields(state, WARMUP, "warmup.")),
        sample=_sample(state, "sample", problem),
        earlier=_sample(state, "earlier", problem),
        **_fields(record, JOB),
    )


def _from_format_1(state: State) -> State:
    """Its chains and draws go on. Its flatter copies are dropped, and a ladder comes if needed."""
    record, graphs = json.loads(state["record"]), state["population.rung_graphs"][0]
    record["settled"] = False  # its stopping rule was weaker, so it is judged again
    record["plan"] |= {
        "rungs": 1,
        "device": "cpu",
        "fewest_chains": min(record["plan"]["chains"], 8),
    }
    return state | {
        "record": json.dumps(record),
        "population.graphs": graphs,
        "population.scores": state["population.rung_scores"][0],
        "population.ladder": np.ones(1),
        "warmup.sweeps": 0,
        "warmup.searches": 0,
        "warmup.exchanges": np.zeros((2, len(graphs)), int),
    }


def _sample(state: State, name: str, problem: Problem) -> Sample | None:
    if f"{name}.rate" not in state:
        return None
    if state[f"{name}.rate"] != problem.rate[0, 0]:  # a later warm-up has learned another
        problem = with_rate(problem, state[f"{name}.rate"])
    means = BatchMeans(
        draws=[state[f"{name}.draws"]],
        log_posterior=[state[f"{name}.log_posterior"]],
        **_fields(state, MEANS, f"{name}.tally."),
    )
    totals = Totals()
    if f"{name}.unknowns.draws" in state:
        draws = enumerate(state[f"{name}.unknowns.draws"].swapaxes(0, 1), 1)
        by_count = {number * means.keep_every: draw for number, draw in draws}
        totals = Totals(draws=by_count, **_fields(state, TOTALS, f"{name}.unknowns."))
    return Sample(problem, means=means, totals=totals, **_fields(state, SAMPLE, f"{name}."))


def _store(record: Any, keys: dict[str, str], prefix: str = "") -> State:
    return {prefix + key: _copy(getattr(record, field)) for key, field in keys.items()}


def _fields(state: State, keys: dict[str, str], prefix: str = "") -> State:
    return {field: _copy(state[prefix + key]) for key, field in keys.items()}


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
