"""Gaps, ordinal variables, environments and lags, beside simpler treatments and beside peers."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, outside_peers, real_data
from experiments.support.networks import shared_file, simulate_network
from ngdag_jax import Simulation, recovery, simulate
from ngdag_jax.simulation.recording import recorded

CASES = ["lags", "shifts", "gaps-ecoli70", "gaps-paper", "ordinal-ecoli70", "ordinal-paper"]
REAL_CASES = ["sachs", "chamber"]
ROWS, MISSING_SHARE = 200, 0.2
SMALL_NODES, ENVIRONMENTS, LAGS, TIME_POINTS = 10, 5, 2, 500

OPTIONS = {
    "cases": Option(CASES + REAL_CASES, ["lags"], "what to compare", CASES + REAL_CASES),
    "nodes": Option(40, 40, "variables of the paper's design"),
    "replicates": Option(10, 1, "tables of each simulated case"),
    "max_seconds": Option(300.0, 1.0, "time limit of each fit"),
    "rscript": Option(None, None, "an Rscript that has bnlearn"),
    "peers_python": Option(None, None, "a Python that has gnies, tigramite and pandas"),
}


def measures(method: str, truth: pd.DataFrame, graph: Any, adjacent: Any) -> Row:
    """Directions are those of `graph`, and adjacencies those of `adjacent`."""
    true, found = (np.triu(np.logical_or(each, each.T)) for each in (truth.to_numpy(), adjacent))
    directed = recovery(truth, graph)
    return {
        "method": method,
        "f1": directed["f1"],
        "shd": directed["shd"],
        "skeleton_f1": 2 * (true & found).sum() / (true.sum() + found.sum()),
        "true_adjacencies": (true & found).sum(),
        "false_adjacencies": (found & ~true).sum(),
    }


def ours(method: str, truth: pd.DataFrame, table: Any, limit: float, **settings: Any) -> Row:
    started = time.process_time()
    post = fits.fit(table, max_seconds=limit, seed=1, **settings)
    seconds = time.process_time() - started
    # Compilation is timed by the clock, so its share of the clock is taken off the CPU time.
    seconds *= 1 - post.seconds["compile"] / sum(post.seconds.values())
    adjacent = post.skeleton_probabilities.to_numpy() > 0.5
    found = measures(method, truth, fits.median_dag(post), adjacent)
    return found | {"converged": post.converged, "max_mcse": post.max_mcse, "cpu_seconds": seconds}


def simulated(case: str, replicate: int, nodes: int, limit: float, shared: Path) -> list[Row]:
    truth, table, options = _case(case, replicate, nodes, shared)
    rows = [ours("ngdag", truth.dag, table, limit, **options)]
    if case.startswith("gaps"):
        rows.append(ours("mean imputation", truth.dag, table.fillna(table.mean()), limit))
        rows.append(ours("complete table", truth.dag, truth.data, limit))
    elif case.startswith("ordinal"):
        rows.append(ours("levels as numbers", truth.dag, table, limit))
    elif case == "shifts":
        rows.append(ours("environments ignored", truth.dag, table, limit, drop="environment"))
    return rows


def peer(case: str, replicate: int, nodes: int, shared: Path, program: Path) -> list[Row]:
    truth, table, _ = _case(case, replicate, nodes, shared)
    if case == "lags":
        graphs = {
            f"PCMCI+, alpha {alpha}": outside_peers.pcmci_plus(program, table, LAGS, alpha)
            for alpha in (0.01, 0.05)
        }
    elif case == "shifts":
        graphs = {
            "GnIES": outside_peers.gnies(program, table, centred=True),
            "GnIES, with means": outside_peers.gnies(program, table, centred=False),
        }
    else:
        graphs = {"structural EM": outside_peers.structural_em(program, table)}
    return [measures(method, truth.dag, graph, graph) for method, graph in graphs.items()]


def real(case: str, limit: float, shared: Path) -> list[Row]:
    if case == "sachs":
        truth = real_data.sachs_consensus(shared)
        table = real_data.sachs(shared).assign(experiment=real_data.sachs_conditions(shared))
    else:
        table = pd.read_csv(shared_file("data/chamber/soft.csv.gz", shared))
        edges, names = (
            pd.read_csv(shared_file("data/chamber/truth.csv", shared)),
            table.columns[:-2],
        )
        truth = pd.crosstab(edges.iloc[:, 0], edges.iloc[:, 1])
        truth = truth.reindex(index=names, columns=names, fill_value=0)
    first = table[table["experiment"] == table["experiment"].iloc[0]].iloc[:, :-2]
    return [
        ours(
            "ngdag", truth, table, limit, environment="experiment", drop="targets", sampler="auto"
        ),
        ours("observational rows", truth, first, limit, sampler="auto"),
    ]


def _case(case: str, seed: int, nodes: int, shared: Path) -> tuple[Simulation, pd.DataFrame, Row]:
    """The truth, the table as it is recorded, and the options that suit it."""
    small: Row = {"coefficients": "strong", "noise": "unequal", "seed": seed}
    if case == "lags":
        truth = simulate(SMALL_NODES, TIME_POINTS, lags=LAGS, **small)
        return truth, truth.data, {"lags": LAGS}
    if case == "shifts":
        rows, small["edge_probability"] = ROWS * ENVIRONMENTS, 0.3
        truth = simulate(SMALL_NODES, rows, environments=ENVIRONMENTS, **small)
        return truth, truth.data, {"environment": "environment", "sampler": "auto"}
    kind, network = case.split("-")
    if network == "paper":
        truth = simulate(nodes, ROWS, seed=seed)
    else:
        truth = simulate_network(network, ROWS, seed, shared)
    random, table = np.random.default_rng([seed, 1]), truth.data.copy()
    if kind == "gaps":
        return truth, recorded(table, None, MISSING_SHARE, 0, 0, random), {"missing": "model"}
    table = recorded(table, None, 0, 0, table.shape[1] // 3, random)
    return truth, table, {"ordinal": list(table.select_dtypes("Int64"))}


def cells(flags: Namespace) -> Iterator[Cell]:
    context, limit = {"shared": flags.shared}, {"limit": flags.max_seconds}
    programs = {"gaps": flags.rscript, "lags": flags.peers_python, "shifts": flags.peers_python}
    for replicate in range(1, flags.replicates + 1):
        for case in flags.cases:
            if case in REAL_CASES:
                yield from [Cell(real, {"case": case} | limit, context)] * (replicate == 1)
                continue
            settings = {"case": case, "replicate": replicate, "nodes": flags.nodes}
            yield Cell(simulated, settings | limit, context)
            if program := programs.get(case.split("-")[0]):
                yield Cell(peer, settings, context | {"program": program}, uses_sampler=False)


def report(results: pd.DataFrame, out: Report) -> None:
    groups = results.astype({"converged": float}).groupby(["case", "method"], sort=False)
    means = groups[list(results.loc[:, "f1":"cpu_seconds"])].mean()
    out.table("means", "Means over the tables", means.assign(tables=groups.size()))


EXPERIMENT = Experiment("studies.extensions", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
