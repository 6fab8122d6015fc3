"""Our defaults against FLOP, and PC, GES and BOSS from causal-learn, on fresh data sets."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import causal_learn, designs, fits, flop
from experiments.support.networks import NETWORKS
from ngdag_jax.core import settings
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.simulation.metrics import hamming_distance, skeleton_f1

OURS = "ngdag"
METHODS = [OURS, *causal_learn.METHODS, "flop"]
JUDGED = ["paper", *NETWORKS]
FIRST_SEED = 7_000  # shared with no other experiment, so the defaults were not chosen on these
BIN_EDGES = np.array([0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1])
FEWEST_IN_BIN = 20

OPTIONS = {
    "methods": Option(METHODS, METHODS, "the methods to run", METHODS),
    "designs": Option([*JUDGED, "noise"], ["paper", "noise"], "the data", [*JUDGED, "noise"]),
    "rows": Option([200, 1000], [100], "sample sizes; pure noise always has 100 rows"),
    "nodes": Option(40, 10, "variables in the paper's design"),
    "noise_nodes": Option(50, 10, "variables of pure noise"),
    "replicates": Option(10, 2, "data sets of each design and size"),
    "max_seconds": Option(30.0, 10.0, "time limit of each of our fits"),
    "peer_seconds": Option(120.0, 20.0, "limit on the CPU time of each run of a peer"),
}


def peer(
    design: str, nodes: int, rows: int, seed: int, method: str, limit: float, shared: Path
) -> list[Row]:
    simulation = designs.draw(design, nodes, rows, seed, shared)
    data = (simulation.data - simulation.data.mean()) / simulation.data.std()
    found: np.ndarray | None
    if method == "flop":
        found, seconds = flop.learn(data.to_numpy())
    else:
        found, seconds = causal_learn.learn(method, data.to_numpy(), seed, limit)
    truth = simulation.dag.to_numpy(bool)
    row = {
        "nodes": len(truth),
        "finished": found is not None,
        "seconds": seconds,
        "version": version("flopsearch" if method == "flop" else "causal-learn"),
    }
    if found is not None:
        row["skeleton_f1"] = skeleton_f1(truth, found)
        row["cpdag_shd"] = hamming_distance(cpdag(truth), found)
        row["adjacencies"] = int(np.triu(found | found.T).sum())
    return [row]


def ours(
    design: str, nodes: int, rows: int, seed: int, limit: float, defaults: str, shared: Path
) -> list[Row]:
    """`defaults` only keys the cell, so that a change of defaults is measured afresh."""
    simulation = designs.draw(design, nodes, rows, seed, shared)
    post = fits.fit_warm(simulation.data, max_seconds=limit, seed=seed)
    truth, chances = simulation.dag.to_numpy(bool), post.edge_probabilities.to_numpy()
    measures = fits.truth_measures(post, simulation.dag)
    ordered, unordered = ~np.eye(len(truth), dtype=bool), np.triu_indices(len(truth), 1)
    return [
        {
            "method": OURS,
            "nodes": len(truth),
            "finished": True,
            "converged": post.converged,
            "seconds": post.seconds["sampling"],
            "skeleton_f1": measures["adjacency_f1"],
            "cpdag_shd": hamming_distance(cpdag(truth), cpdag(post.map_dag().to_numpy())),
            "adjacencies": measures["adjacencies"],
            "brier": measures["brier"],
            "edge_bins": binned(chances[ordered], truth[ordered]),
            "adjacency_bins": binned(
                (chances + chances.T)[unordered], (truth | truth.T)[unordered]
            ),
        }
    ]


def binned(chances: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(3, bins): each bin's count, sum of probabilities and number of true edges."""
    return np.array(
        [
            np.histogram(chances.clip(0, 1), BIN_EDGES, weights=weights)[0]
            for weights in (np.ones(len(chances)), chances, present.astype(float))
        ]
    )


def cells(flags: Namespace) -> Iterator[Cell]:
    context = {"shared": flags.shared}
    defaults = f"rate {settings.ModelSettings.rate}, edge prior {settings.ModelSettings.edge_prior}"
    for rows in flags.rows:
        for replicate in range(flags.replicates):
            for design in flags.designs:
                if design == "noise" and rows != flags.rows[0]:
                    continue
                data = {
                    "design": design,
                    "nodes": {"paper": flags.nodes, "noise": flags.noise_nodes}.get(design, 0),
                    "rows": 100 if design == "noise" else rows,
                    "seed": FIRST_SEED + 100 * rows * (design != "noise") + replicate,
                }
                for method in flags.methods:
                    if method == OURS:
                        choices = {"limit": flags.max_seconds, "defaults": defaults}
                        yield Cell(ours, data | choices, context)
                    else:
                        choices = {"method": method, "limit": flags.peer_seconds}
                        yield Cell(peer, data | choices, context, uses_sampler=False)


def report(results: pd.DataFrame, out: Report) -> None:
    results = results.reindex(
        columns=results.columns.union(["skeleton_f1", "cpdag_shd", "adjacencies", "converged"])
    )
    results.loc[results["design"] == "noise", "skeleton_f1"] = np.nan
    signal = results[results["design"] != "noise"]
    if not signal.empty:
        out.table("skeleton_f1", "Mean skeleton F1", lead_over_peers(signal))
        out.text(
            "We count a pair whose two directions sum above 0.5. The lead is over the best peer, "
            "each peer being compared with us on the data sets that both finished."
        )
        _draw_scores(signal, out)
    details = results.groupby(["rows", "design", "method"], sort=False).agg(
        data_sets=("finished", "size"),
        finished=("finished", "sum"),
        converged=("converged", lambda verdicts: verdicts.sum(min_count=1)),
        skeleton_f1=("skeleton_f1", "mean"),
        standard_error=("skeleton_f1", "sem"),
        cpdag_shd=("cpdag_shd", "mean"),
        adjacencies=("adjacencies", "mean"),
        seconds=("seconds", "mean"),
    )
    out.table("details", "Means over the data sets that a method finished in time", details)
    out.text(
        "Our CPDAG is that of the MAP DAG. Seconds are our sampling time, and the peers' CPU "
        "time. On pure noise every adjacency is false."
    )
    if (signal["method"] == OURS).any():
        _draw_reliability(signal[signal["method"] == OURS], out)


def lead_over_peers(results: pd.DataFrame) -> pd.DataFrame:
    scores = results.set_index(["rows", "design", "seed", "method"])["skeleton_f1"].unstack()
    scores = scores[[method for method in METHODS if method in scores]]
    table = scores.groupby(["rows", "design"]).mean()
    if OURS in scores and len(scores.columns) > 1:
        leads = scores.drop(columns=OURS).rsub(scores[OURS], axis=0)
        table["lead"] = leads.groupby(["rows", "design"]).mean().min(axis=1)
    for rows, means in table.groupby("rows").mean().iterrows():
        table.loc[(rows, "mean"), :] = means
    return table.sort_index(level="rows", sort_remaining=False, kind="stable").round(3)


def _draw_scores(results: pd.DataFrame, out: Report) -> None:
    sizes = results.groupby("rows")
    names = list(results["design"].unique())
    with out.figure("skeleton_f1", columns=len(sizes), size=(5.4, 3.8)) as axes:
        for ax, (rows, part) in zip(axes, sizes, strict=True):
            for method, scores in part.groupby("method", sort=False):
                slot = METHODS.index(method)
                places = scores["design"].map(names.index) + 0.14 * (slot - 2.5)
                ax.plot(places, scores["skeleton_f1"], "o", c=f"C{slot}", alpha=0.6, label=method)
            ax.set_xticks(range(len(names)), names)
            ax.set(title=f"n = {rows}", ylabel="Skeleton F1")
            ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(0, 1.03))
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
        )


def _draw_reliability(results: pd.DataFrame, out: Report) -> None:
    points = []
    with out.figure("reliability", columns=2, size=(4.4, 4.2)) as axes:
        kinds = {"adjacency": "Adjacencies", "edge": "Directed edges"}
        for ax, (kind, title) in zip(axes, kinds.items(), strict=True):
            ax.plot([0, 1], [0, 1], color="0.7", linestyle=":")
            for design, part in results.groupby("design", sort=False):
                totals = np.sum(part[f"{kind}_bins"].tolist(), axis=0)
                count, claimed, true = totals[:, totals[0] > 0]
                x, y, few = claimed / count, true / count, count < FEWEST_IN_BIN
                (line,) = ax.plot(x, np.where(few, np.nan, y), "o-", markersize=4, label=design)
                ax.plot(x[few], y[few], "o", markersize=4, c=line.get_color(), fillstyle="none")
                curve = {"count": count, "probability": x, "share_true": y}
                points.append(pd.DataFrame({"kind": kind, "design": design, **curve}))
            ax.set(title=title, xlabel="Posterior probability", ylabel="Share that are true")
        axes[0].legend(frameon=False, title=f"Hollow: under {FEWEST_IN_BIN} pairs")
    out.csv("reliability", pd.concat(points))


EXPERIMENT = Experiment("studies.peers", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
