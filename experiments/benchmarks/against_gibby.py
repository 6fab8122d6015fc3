"""Time to a right answer, against Gibby if its binary is given and else the paper's sampler."""

import hashlib
import itertools
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import commands, designs, fits, gibby, real_data
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import DEFAULT_TOLERANCE, ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.simulation import simulate

CASES = ["aml", "simulation"]
PARTS = ["samplers", "commands"]
# Basic, REV and MBR moves in an iteration. On AML basic moves alone are Gibby's best setting.
# The simulation's strong edges need its other moves, so there it runs with its defaults.
GIBBY_MOVES = {"aml": [10_000, 0, 0], "simulation": [10_000, 200, 100]}
GIBBY_MAX_PARENTS = {"aml": 5, "simulation": 4}
WARM, EMPTY = "ngdag fit, warm cache", "ngdag fit, empty cache"
USUAL, IMPORTS = "ngdag fit, warm cache, default tolerance", "import jax, arviz, matplotlib"

OPTIONS = {
    "gibby": Option(None, None, "path of a Gibby binary"),
    "cases": Option(CASES, CASES[:1], "AML, and the paper's simulation", CASES),
    "parts": Option(PARTS, PARTS, "the samplers in this process, and whole commands", PARTS),
    "seeds": Option(5, 1, "runs of each contestant"),
    "nodes": Option(40, 10, "variables in the simulation"),
    "tolerance": Option(0.002, DEFAULT_TOLERANCE, "our tolerance on AML"),
    "paper_seconds": Option(5.0, 1.0, "time limit of the paper's sampler"),
    "aml_iterations": Option(10_000, 200, "iterations of each Gibby process on AML"),
    "simulation_iterations": Option(2_000, 100, "the same on the simulation"),
}


def _case(case: str, nodes: int, shared: Path) -> tuple[pd.DataFrame, dict[str, Any], Any]:
    if case == "aml":
        return real_data.solved_case("aml", "ng", shared)
    settings = designs.paper_settings(200, designs.paper_w(nodes))
    # The first graph that Gibby's limit on parents leaves room for, so both seek one answer.
    simulations = (simulate(nodes, 200, seed=seed) for seed in itertools.count())
    chosen = next(s for s in simulations if s.dag.sum().max() < GIBBY_MAX_PARENTS[case])
    return chosen.data, settings, None


def _with_errors(rows: dict[str, Row], exact: pd.DataFrame | None) -> list[Row]:
    for row in rows.values():
        if exact is not None and "probabilities" in row:
            row["error"] = np.abs(row["probabilities"] - exact.to_numpy()).max()
    return [{"contestant": name, **row} for name, row in rows.items()]


def samplers(
    case: str,
    nodes: int,
    tolerance: float,
    seed: int,
    paper_seconds: float,
    gibby_run: dict[str, Any] | None,
    shared: Path,
    binary: Path,
) -> list[Row]:
    """All contestants share a cell, so that they always meet the same machine."""
    data, settings, exact = _case(case, nodes, shared)
    rows = {}
    for sampler, limit in (("fast", None), ("paper", paper_seconds)):
        post = fits.fit_warm(
            data, sampler=sampler, tolerance=tolerance, max_seconds=limit, seed=seed, **settings
        )
        rows[sampler] = {
            "probabilities": post.edge_probabilities.to_numpy(),
            "seconds": post.seconds["sampling"],
            "diagnostics_seconds": post.seconds["diagnostics"],
            "proposals": fits.proposals(post),
            "converged": post.converged,
        }
    if gibby_run is not None:
        problem = build_problem(data, ModelSettings(**settings))
        limit, moves = GIBBY_MAX_PARENTS[case], GIBBY_MOVES[case]
        rows["gibby"] = gibby.run(binary, problem, limit, moves, gibby_run["iterations"], seed)
    return [{"part": "samplers", **row} for row in _with_errors(rows, exact)]


def whole_commands(case: str, nodes: int, tolerance: float, seed: int, shared: Path) -> list[Row]:
    data, settings, exact = _case(case, nodes, shared)
    # The warm runs have another seed than the one that filled the cache, as a user's would.
    choices = {
        EMPTY: {"tolerance": tolerance, "seed": 1000 + seed},
        WARM: {"tolerance": tolerance, "seed": 2000 + seed},
    }
    if tolerance != DEFAULT_TOLERANCE:
        choices[USUAL] = {"seed": 3000 + seed}
    with TemporaryDirectory() as cache:
        rows = {
            name: commands.time_fit(data, cache, {"sampler": "fast"} | settings | own)
            for name, own in choices.items()
        }
    rows[IMPORTS] = commands.time_imports()
    return [{"part": "commands", **row} for row in _with_errors(rows, exact)]


def cells(flags: Namespace) -> Iterator[Cell]:
    binary = flags.gibby and flags.gibby.expanduser().resolve()
    if binary and not binary.is_file():
        raise InputError(f"{binary} is not a file. Give --gibby the path of a Gibby binary.")
    digest = binary and hashlib.sha256(binary.read_bytes()).hexdigest()[:12]
    context = {"shared": flags.shared}
    for case in flags.cases:
        on_aml = case == "aml"
        iterations = flags.aml_iterations if on_aml else flags.simulation_iterations
        rivals = {
            "paper_seconds": flags.paper_seconds,
            "gibby_run": binary and {"binary": digest, "iterations": iterations},
        }
        # With no exact answer, an error needs two runs.
        for seed in range(flags.seeds if on_aml else max(2, flags.seeds)):
            settings = {
                "case": case,
                "nodes": 18 if on_aml else flags.nodes,
                "tolerance": flags.tolerance if on_aml else DEFAULT_TOLERANCE,
                "seed": seed,
            }
            if "samplers" in flags.parts:
                yield Cell(samplers, settings | rivals, context | {"binary": binary})
            if "commands" in flags.parts:
                yield Cell(whole_commands, settings, context)


def errors_between_runs(matrices: list[Any]) -> np.ndarray:
    """Each run's largest difference from the next, over √2, since both runs carry an error."""
    if len(matrices) < 2:
        return np.full(len(matrices), np.nan)
    return np.abs(matrices - np.roll(matrices, 1, axis=0)).max(axis=(1, 2)) / math.sqrt(2)


def report(results: pd.DataFrame, out: Report) -> None:
    optional = ["error", "setup_seconds", "diagnostics_seconds", "proposals"]
    results = results.reindex(columns=results.columns.union(optional, sort=False))
    unsolved = results[(results["case"] == "simulation") & (results["contestant"] != IMPORTS)]
    for _, runs in unsolved.groupby("contestant"):
        results.loc[runs.index, "error"] = errors_between_runs(runs["probabilities"].tolist())
    results["cost"] = results["seconds"] * results["error"] ** 2
    results["proposals_per_second"] = results["proposals"] / results["seconds"]
    out.csv("results", results)

    has_gibby = (results["contestant"] == "gibby").any()
    if not has_gibby:
        out.text("No Gibby run is here (see --gibby), so the comparison is with `--sampler paper`.")
    for case, part in results.groupby("case", sort=False):
        title = "AML" if case == "aml" else f"The paper's simulation, q = {part['nodes'].iloc[0]}"
        groups = part.groupby(["part", "contestant"], sort=False)
        medians = groups[["seconds", "cost", "proposals_per_second", *optional]].median()
        medians["runs"] = groups.size()
        medians["converged"] = groups["converged"].agg(
            lambda runs: runs.astype(float).sum(min_count=1)
        )
        if (part["part"] == "samplers").any():
            _sampler_table(medians.loc["samplers"], out, str(case), title)
        if (part["part"] == "commands").any():
            _command_table(medians, out, str(case), title)
    out.text(
        "Cost is seconds × (largest edge error)², without compilation, diagnostics and Gibby's "
        "set-up (computing, writing and loading its scores). The error is against the exact "
        "answer on AML, and between independent runs on the simulation. A chain that is stuck "
        "has no meaningful cost."
    )
    if "bytecode" in results and not results["bytecode"].dropna().all():
        out.text(
            "The libraries have no bytecode, so the imports and every command were slower than "
            "after a usual install. Run `python -m compileall` on them, and measure again."
        )
    if has_gibby:
        out.text(
            f"Gibby gets parent sets of up to {GIBBY_MAX_PARENTS['aml']} on AML and "
            f"{GIBBY_MAX_PARENTS['simulation']} on the simulation; we have no limit. Its proposals "
            "include the rejections that it skips. Its time to our error is its set-up plus its "
            "cost over that error squared, not a separate run."
        )
    _draw(results[(results["part"] == "samplers") & results["error"].notna()], out)


def _sampler_table(medians: pd.DataFrame, out: Report, case: str, title: str) -> None:
    rival = "gibby" if "gibby" in medians.index else "paper"
    table = medians[["runs", "converged", "proposals_per_second", "seconds", "error", "cost"]]
    table[f"efficiency_against_{rival}"] = table.loc[rival, "cost"] / table["cost"]
    table["seconds_to_error_0.005"] = table["cost"] / 0.005**2
    table = table.join(medians[["diagnostics_seconds", "setup_seconds"]].dropna(axis=1, how="all"))
    out.table(f"{case}-samplers", f"{title}: medians of the samplers", table)


def _command_table(medians: pd.DataFrame, out: Report, case: str, title: str) -> None:
    table = medians.loc["commands", ["runs", "converged", "seconds", "setup_seconds", "error"]]
    table = table.rename(columns={"setup_seconds": "compile_seconds"})
    if ("samplers", "gibby") in medians.index:
        rival = medians.loc[("samplers", "gibby")]
        whole = {"runs": rival["runs"], "seconds": rival["setup_seconds"] + rival["seconds"]}
        table.loc["Gibby, whole run"] = pd.Series(whole | {"error": rival["error"]})
        error = table.loc[WARM, "error"]
        matched = {"seconds": rival["setup_seconds"] + rival["cost"] / error**2, "error": error}
        table.loc["Gibby, whole run to our error"] = pd.Series(matched)
    table["times_the_imports"] = table["seconds"] / table.loc[IMPORTS, "seconds"]
    out.table(f"{case}-commands", f"{title}: medians of whole commands", table)


def _draw(results: pd.DataFrame, out: Report) -> None:
    if results.empty:
        return
    cases = results.groupby("case", sort=False)
    with out.figure("error_against_time", columns=len(cases)) as axes:
        for ax, (case, part) in zip(axes, cases, strict=True):
            span = np.array([part["seconds"].min() / 4, part["seconds"].max() * 4])
            for name, runs in part.groupby("contestant", sort=False):
                (dots,) = ax.loglog(runs["seconds"], runs["error"], "o", label=name)
                ax.plot(span, np.sqrt(runs["cost"].median() / span), ":", color=dots.get_color())
            ax.set(title=f"{case} (dotted: equal cost)", xlabel="Seconds of sampling")
            ax.set_ylabel("Largest edge error")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 3)))
                axis.set_major_formatter("{x:g}")
            ax.minorticks_off()
            ax.legend(frameon=False)


EXPERIMENT = Experiment("benchmarks.against_gibby", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
