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
from ngdag_jax.mcmc.adaptation.candidates import Merits, build_surrogate
from ngdag_jax.mcmc.adaptation.population import Population, islands_of
from ngdag_jax.mcmc.adaptation.stage import Proposals
from ngdag_jax.mcmc.adaptation.tempering import Ladder
from ngdag_jax.mcmc.adaptation.warmup import StageCounts, Warmup
from ngdag_jax.mcmc.driver.job import Job, Sample
from ngdag_jax.mcmc.driver.plan import TABLE_BYTES, Plan
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.moves.mode_jump import ModeJump
from ngdag_jax.mcmc.kernel.moves.swap import SwapSite
from ngdag_jax.mcmc.ladder.rounds import Rungs, Traffic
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
    "fewest_chains table_bytes has_ladder device",
    teams="batches",
    width="batch_size",
)
JOB = _keys("seconds restarted_at", hurried="warmup_truncated", settled="converged")
POPULATION = _keys("step keys graphs scores")
WARMUP = _keys("restarts sweeps searches stage stage_start")
PROPOSALS = _keys("", visits="frequencies", wishes="inclusion")
STAGE = _keys("counted draws", counts="edges")
SAMPLE = _keys("warmup_steps next_check last_error")
MEANS = _keys("nodes counted batch_size keep_every edges batches tried", moved="accepted")
TOTALS = _keys("watched squares reported")
LADDER = _keys("inverse_temperatures powers")
RUNGS = _keys("orders order_is_fresh dag_orders dag_parents dag_is_fresh")
TRAFFIC = _keys("rounds round_trips hot_refusals bridge_refusals hot_ratios bridge_ratios")
# The positions of each move's proposal table among the arrays "deck.0" and so on.
TABLES: dict[str, tuple[range, Any]] = {
    "edge": (range(1), np.asarray),
    "swap": (range(1, 4), SwapSite),
    "reshare": (range(4, 5), np.asarray),
    "jump": (range(5, 9), ModeJump),
}


def job_to_state(job: Job) -> State:
    record = _store(job, JOB) | {"plan": _store(job.plan, PLAN)}
    state: State = {"record": json.dumps(record)}
    state |= _store(job.population, POPULATION, "population.")
    state["population.padding"] = job.population.terms.capacity
    if job.population.sweep is not None:
        state["unknowns"] = job.population.sweep.state
    if (ladder := job.population.ladder) is not None:  # its tables are built anew
        state["ladder.width"] = ladder.surrogate.width
        state["ladder.merits"] = np.array(ladder.merits)
        for part, keys in (
            (ladder, LADDER),
            (ladder.rungs, RUNGS),
            (ladder.rungs.traffic, TRAFFIC),
        ):
            state |= _store(part, keys, "ladder.")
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
    state = _from_format_2(state) if "population.ladder" in state else dict(state)
    record = {"restarted_at": (0, 0.0)} | json.loads(state["record"])
    plan = Plan(**_fields(record["plan"], PLAN))
    tables: dict[str, Any] = {"paper": None}
    if plan.sampler == "fast":
        tables = {
            move: make(*(state[f"deck.{place}"] for place in places))
            for move, (places, make) in TABLES.items()
            if f"deck.{places[0]}" in state
        }
    terms = node_model(problem).score_terms(state["population.padding"])
    unknowns = unknowns_of(problem)
    sweep = Sweep.at(problem, unknowns, state["unknowns"]) if unknowns else None
    proposals = Proposals.start(problem, plan.sampler, np.random.default_rng(0))
    proposals = proposals._replace(tables=tables, **_fields(state, PROPOSALS, "warmup."))
    seen = StageCounts(**_fields(state, STAGE, "warmup."))
    return Job(
        plan=plan,
        population=Population(
            problem,
            terms,
            island=islands_of(plan),
            sweep=sweep,
            ladder=_ladder(problem, state) if plan.has_ladder else None,
            **_fields(state, POPULATION, "population."),
        ),
        warmup=Warmup(seen=seen, proposals=proposals, **_fields(state, WARMUP, "warmup.")),
        sample=_sample(state, "sample", problem),
        earlier=_sample(state, "earlier", problem),
        **_fields(record, JOB),
    )


def _ladder(problem: Problem, state: State) -> Ladder:
    merits = Merits(*state["ladder.merits"])
    surrogate = build_surrogate(problem, merits, state["ladder.width"])
    traffic = Traffic(**_fields(state, TRAFFIC, "ladder."))
    rungs = Rungs(traffic=traffic, **_fields(state, RUNGS, "ladder."))
    return Ladder(merits, surrogate, rungs=rungs, **_fields(state, LADDER, "ladder."))


def _from_format_2(state: State) -> State:
    """Its chains and draws go on. Its hot replicas are dropped, and a ladder comes if needed."""
    state, record = dict(state), json.loads(state["record"])
    plan, rungs = record["plan"], record["plan"]["rungs"]
    plan |= {"table_bytes": TABLE_BYTES, "has_ladder": False, "width": plan["width"] // rungs}
    state["record"], keys = json.dumps(record), state["population.keys"]
    state["population.keys"] = np.hstack([keys[:, :-1:rungs], keys[:, -1:]])
    for key in ("population.graphs", "population.scores", "warmup.counts", "warmup.draws"):
        state[key] = state[key][::rungs]
    size = state["population.graphs"].shape[1]
    for key in ("warmup.counts", "warmup.visits", "warmup.wishes"):
        state[key] = pad(state[key], *state[key].shape[:-2], size, size)
    for key in [key for key in state if key.endswith((".tally.tried", ".tally.moved"))]:
        state[key] = state[key][: len(MOVES[plan["sampler"]])]
    if rungs > 1 and "sample.rate" not in state:  # the stages of that warm-up are no more
        state |= {"warmup.stage": 0, "warmup.stage_start": state["population.step"]}
    return state


def _from_format_1(state: State) -> State:
    """To format 2, without its flatter copies."""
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
