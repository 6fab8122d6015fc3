"""A block: some replicates of one cell, simulated, fitted together and measured."""

from typing import Any, NamedTuple

import numpy as np

from ngdag_jax.backend.hardware import find_hardware
from ngdag_jax.core.engine import Control, NoResultError
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.exact.replicates import MOST_NODES
from ngdag_jax.mcmc.driver.placement import choose_hardware
from ngdag_jax.posterior.structure.graphs import median_model
from ngdag_jax.running.choosing import expected
from ngdag_jax.running.replicates import run_replicates
from ngdag_jax.simulation import recovery
from ngdag_jax.studies import design

Row = dict[str, Any]

SMALL_BLOCK, BLOCK_PER_WORKER, GPU_BLOCK = 64, 8, 256


class Block(NamedTuple):
    cell: design.Cell
    replicates: list[int]
    device: str


class _Replicate(NamedTuple):
    truth: np.ndarray
    problem: Problem
    settings: SamplerSettings


def placed(cell: design.Cell, replicates: int, device: str) -> tuple[str, int]:
    """The cell's device and the size of its blocks, which is what a kill can lose."""
    _, settings = design.fit_settings(cell, 0, device)
    hardware = choose_hardware(cell["nodes"], expected(cell["nodes"], settings), replicates)
    if not hardware.is_cpu:
        return "gpu", GPU_BLOCK * hardware.devices
    size = BLOCK_PER_WORKER * find_hardware().workers
    return "cpu", max(size, SMALL_BLOCK) if cell["nodes"] <= MOST_NODES else size


def block_rows(block: Block, seed: int, control: Control) -> list[Row]:
    """A row for each replicate, less those that an interruption cut short."""
    outcomes: dict[int, Row] = {}
    ready: dict[int, _Replicate] = {}
    for replicate in block.replicates:
        try:
            ready[replicate] = _prepared(block, design.data_seed(seed, replicate))
        except Exception as error:
            outcomes[replicate] = _failure(error)
    outcomes |= _fitted(ready, control)
    return [
        {"cell": design.key(block.cell), "replicate": replicate, **outcome}
        for replicate, outcome in outcomes.items()
    ]


def _prepared(block: Block, seed: int) -> _Replicate:
    simulation = design.simulated(block.cell, seed)
    own_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    model, settings = design.fit_settings(block.cell, own_seed, block.device)
    return _Replicate(simulation.dag.to_numpy(), build_problem(simulation.data, model), settings)


def _fitted(ready: dict[int, _Replicate], control: Control) -> dict[int, Row]:
    if not ready or control.interrupted():
        return {}
    _, problems, settings = zip(*ready.values(), strict=True)
    try:
        runs = run_replicates(problems, settings, control)
        return {
            number: _measures(own.truth, run)
            for (number, own), run in zip(ready.items(), runs, strict=False)
            if run.stop_reason != "interrupted"
        }
    except Exception as error:
        if control.interrupted():
            return {}
        if len(ready) == 1:
            return dict.fromkeys(ready, _failure(error))
    # Each is fitted alone, so that only those at fault are marked.
    return {
        k: row for number in ready for k, row in _fitted({number: ready[number]}, control).items()
    }


def _measures(truth: np.ndarray, run: Run) -> Row:
    probabilities = run.edge_probabilities
    return {
        "converged": bool(run.converged),
        **recovery(truth, median_model(probabilities).dag, probabilities),
        "true_edges": int(truth.sum()),
        "mean_edges": float(probabilities.sum()),
        "learned_rate": run.settings.get("learned_rate"),
        "max_mcse": run.max_mcse,
        "engine": run.settings["sampler"],
        "device": run.settings["device"],
        "warnings": len(run.warnings),
    }


def _failure(error: Exception) -> Row:
    is_explained = isinstance(error, InputError | NoResultError)
    return {"converged": False, "error": str(error) if is_explained else repr(error)}
