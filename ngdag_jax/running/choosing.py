"""Which engine serves a problem: the one that was asked for, or that should converge sooner.

What the exact solver will cost is known ahead, and what the chains will cost is not. So a quick
exact solution is taken at once. Otherwise the chains get a share of that cost to converge in.
"""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from ngdag_jax.backend import hosts
from ngdag_jax.core.engine import EXACT_NODES, Control, NoResultError
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, DEFAULT_TOLERANCE, SamplerSettings
from ngdag_jax.exact.cost import may_prune
from ngdag_jax.exact.engine import MOMENT, ExactEngine
from ngdag_jax.mcmc.sweeps.sweep import has_unknowns
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.priors.local_score import score_sizes

QUICK_SECONDS = 5.0
EASY_SECONDS = 2.0  # in its place, where chains usually converge at once
CHAIN_SHARE = 0.4  # of the exact solver's cost
LONGEST_TRIAL = 30.0  # seconds
MARGIN = 1.5  # on the time that a trial leaves the exact solver
LARGEST_SCORE = 1e11  # beyond it, rounding moves a probability by more than 1e-4


def settled(problem: Problem, settings: SamplerSettings) -> SamplerSettings:
    """Refuse what cannot be had. `auto` is left only where both engines could serve."""
    if score_sizes(problem)[0] > LARGEST_SCORE:
        raise InputError(
            f"In these units and at this rate, the {problem.prior} prior's scores are too large "
            "to compare graphs by. Use --scale standardize, or --prior nig."
        )
    obstacle = node_model(problem).no_closed_form
    if settings.sampler == "exact" and obstacle:
        raise InputError(
            f"--sampler exact needs a score for each DAG, and here there is none: {obstacle}. "
            "Leave out --sampler."
        )
    if settings.sampler == "exact" and hosts.are_joined():
        raise InputError(
            "--sampler exact runs on the cores of one computer. Leave out --coordinator, or use "
            "--sampler fast."
        )
    if has_unknowns(problem):
        if settings.device == "gpu":
            raise InputError(
                "Chains with latent cells or environments run on the CPU. Leave out --device."
            )
        settings = replace(settings, device="cpu")
    if settings.sampler == "auto" and (obstacle or _wants_chains(settings)):
        return replace(settings, sampler="fast")
    return settings


def expected(nodes: int, settings: SamplerSettings) -> SamplerSettings:
    """Before there is a table: `auto` is left only where the exact engine is the likely one."""
    if settings.sampler == "auto" and (nodes > EXACT_NODES or _wants_chains(settings)):
        return replace(settings, sampler="fast")
    return settings


def _wants_chains(settings: SamplerSettings) -> bool:
    return bool(settings.chain_flags) or settings.device == "gpu" or hosts.are_joined()


class ExactOption:
    """The exact posterior of one problem, as far as its time limit allows."""

    def __init__(self, problem: Problem, settings: SamplerSettings) -> None:
        self.engine, self._limit = ExactEngine(problem, settings), settings.time_limit
        # The strong dependence that allows pruning is also what slows chains down.
        is_hard = may_prune(problem) or settings.tolerance < DEFAULT_TOLERANCE
        is_hard |= has_unknowns(problem)
        self.quick_seconds = QUICK_SECONDS if is_hard else EASY_SECONDS

    @property
    def may_be_quick(self) -> bool:
        return self.engine.fits(self.engine.costs()[0], self.quick_seconds)

    def quick_run(self, control: Control) -> Run | None:
        """If it comes sooner than chains can be expected to converge."""
        seconds = min(self.quick_seconds, max(self.seconds_left(control), MOMENT))
        return self.run_within(seconds, control)

    def trial_seconds(self, left: float) -> float | None:
        """How long the chains may try; None if there is nothing to turn to afterwards."""
        least, most = self.engine.costs()
        if not self.engine.fits(least, left / MARGIN):
            return None
        spare = left - MARGIN * (most if self.engine.fits(most, left) else least).seconds
        wanted = max(QUICK_SECONDS, min(CHAIN_SHARE * most.seconds, LONGEST_TRIAL))
        return max(min(wanted, spare), min(QUICK_SECONDS, left / 4))

    def run_within(self, seconds: float, control: Control) -> Run | None:
        engine = self.engine
        least, most = engine.costs()
        if not engine.fits(least, seconds):
            return None
        with suppress(NoResultError):
            if not engine.fits(most, seconds):
                engine.measure(control)
            if engine.fits(engine.costs()[1], seconds):
                return engine.run(control)
        engine.release()
        return None

    def seconds_left(self, control: Control) -> float:
        if self._limit is None:
            return DEFAULT_MAX_SECONDS
        return self._limit - (time.perf_counter() - control.started)


class Fits(Protocol):
    """One problem or many, by position."""

    runs: dict[int, Run]

    def by_chains(self, positions: list[int], trial: float | None = None) -> None:
        """Put their runs into `runs`. A trial ends after about so many seconds."""

    def control(self, position: int) -> Control:
        """With the start of that problem's own time limit."""


def fit_by_cost(fits: Fits, options: Mapping[int, ExactOption], try_quick: bool = True) -> None:
    """Fill `fits.runs`, unless interrupted."""
    runs, trials = fits.runs, {}
    for position, option in options.items():
        control = fits.control(position)
        if try_quick and (run := option.quick_run(control)) is not None:
            runs[position] = run
        elif try_quick and control.interrupted():
            raise NoResultError("Interrupted before the exact sums were done.", True)
        elif (seconds := option.trial_seconds(option.seconds_left(control))) is not None:
            trials[position] = seconds
    fits.by_chains([k for k in options if k not in runs and k not in trials])
    try:
        fits.by_chains(list(trials), max(trials.values(), default=0))
    except NoResultError:
        if fits.control(min(trials)).interrupted():
            raise
    unsolved = []
    for position in [k for k in trials if k not in runs or not runs[k].converged]:
        option, control = options[position], fits.control(position)
        if control.interrupted():
            return
        if (run := option.run_within(option.seconds_left(control), control)) is None:
            unsolved.append(position)
        else:
            runs[position] = _after_chains(run, runs[position]) if position in runs else run
    fits.by_chains(unsolved)


def _after_chains(exact: Run, chains: Run) -> Run:
    """An exact run that counts the time of the chains before it, and says that they stalled."""
    seconds = {key: value + chains.seconds[key] for key, value in exact.seconds.items()}
    verdict = (
        f"{exact.diagnostics.verdict} Chains ran first, and had not converged after "
        f"{math.ceil(chains.seconds['sampling'])} s."
    )
    return replace(exact, seconds=seconds, diagnostics=replace(exact.diagnostics, verdict=verdict))
