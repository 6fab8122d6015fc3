"""Sachs's cells with their interventions, against the consensus graph and observation alone."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ngdag_jax
from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, real_data
from ngdag_jax.core.settings import DEFAULT_MAX_SECONDS, DEFAULT_TOLERANCE

# Adjusting for the condition removes each reagent's shift in the means of all proteins.
ANALYSES: dict[str, dict[str, Any]] = {
    "observational": {"drop": ["targets", "condition"]},
    "interventions": {"targets": "targets", "drop": "condition"},
    "targets-ignored": {"drop": ["targets", "condition"]},
    "adjusted": {"targets": "targets", "adjust": "condition"},
}

OPTIONS = {
    "analyses": Option([*ANALYSES], [*ANALYSES][:2], "which rows and targets", [*ANALYSES]),
    "priors": Option(["ng", "nig"], ["ng"], "the priors", ["ng", "nig"]),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.1, "tolerance of each fit"),
    "max_seconds": Option(DEFAULT_MAX_SECONDS, 2.0, "time limit of each fit"),
}


def comparison(
    analysis: str, prior: str, tolerance: float, max_seconds: float, shared: Path, out: Path
) -> list[Row]:
    data, consensus = real_data.sachs(shared), real_data.sachs_consensus(shared)
    data["condition"] = real_data.sachs_conditions(shared)
    if analysis == "observational":
        data = data.head(real_data.SACHS_OBSERVATIONAL_ROWS)
    settings = ANALYSES[analysis]
    post = fits.fit_warm(
        data, prior=prior, tolerance=tolerance, max_seconds=max_seconds, seed=1, **settings
    )
    run = Path("runs", f"{analysis}-{prior}-{tolerance}-{max_seconds}")
    post.save(out / run, overwrite=True)
    accepted, adjacent = consensus.to_numpy(bool), post.skeleton_probabilities.to_numpy() > 0.5
    median = fits.median_dag(post).to_numpy(bool)
    row = {
        "run": str(run),
        "rows": len(data),
        "in_consensus": (accepted & adjacent).sum(),
        "same_direction": (accepted & median).sum(),
        "reversed": (accepted & median.T).sum(),
        "consensus": accepted,
    }
    return [row | fits.run_measures(post) | fits.truth_measures(post, consensus)]


def cells(flags: Namespace) -> Iterator[Cell]:
    stopping = {"tolerance": flags.tolerance, "max_seconds": flags.max_seconds}
    for prior in flags.priors:
        for analysis in flags.analyses:
            settings = {"analysis": analysis, "prior": prior, **stopping}
            yield Cell(comparison, settings, {"shared": flags.shared, "out": flags.out})


def report(results: pd.DataFrame, out: Report) -> None:
    counts = ["adjacencies", "in_consensus", "same_direction", "reversed"]
    shown = [
        "analysis",
        "prior",
        "rows",
        "converged",
        *counts,
        "adjacency_f1",
        "f1",
        "shd",
        "auroc",
    ]
    table = results[shown].rename(columns={"adjacency_f1": "skeleton_f1", "f1": "directed_f1"})
    out.table("recovery", f"Sachs against its {results['true_edges'][0]} consensus edges", table)
    out.text("Directions are those of the median DAG. Rings in the heat maps mark the consensus.")
    for row in results.itertuples():
        post, name = ngdag_jax.load(out.folder / row.run), f"{row.analysis}-{row.prior}"
        out.save(f"{name}-graph", post.plot_graph())
        ax = post.plot_edge_probabilities()
        sources, targets = np.nonzero(row.consensus)
        ax.scatter(targets, sources, s=70, facecolors="none", edgecolors="C1", linewidths=1.5)
        out.save(f"{name}-heat-map", ax)


EXPERIMENT = Experiment("studies.sachs", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
