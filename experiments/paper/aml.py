"""The paper's AML analysis and its figures, beside the printed numbers and the exact answer."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import ngdag_jax
from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.paper import paper_study
from experiments.support import fits, real_data

# The AML section of arXiv:2403.17489, whose probability of the MAP DAG is its visit frequency.
PRINTED = pd.DataFrame(
    {
        "prior": ["ng", "nig"],
        "source": "printed",
        "mean_edges": [22, None],
        "map_visit_frequency": [0.769, 0.0016],
    }
)

OPTIONS = {
    "priors": Option(["ng", "nig"], ["ng"], "the priors", ["ng", "nig"]),
    "steps": paper_study.OPTIONS["steps"],
    "tolerance": Option(0.002, 0.05, "tolerance of our sampler"),
    "seed": Option(1, 1, "seed of the chains"),
}


def analysis(prior: str, sampling: dict[str, Any], seed: int, shared: Path, out: Path) -> list[Row]:
    data, settings, exact = real_data.solved_case("aml", prior, shared)
    post = fits.fit(data, seed=seed, **settings, **sampling)
    run = Path("runs", "-".join(map(str, [prior, *sampling.values(), seed])))
    post.save(out / run, overwrite=True)
    best = post.top_dags(1).iloc[0]
    return [
        {
            "sampler": sampling["sampler"],
            "run": str(run),
            **fits.run_measures(post),
            "edges_above_half": int((post.edge_probabilities > 0.5).to_numpy().sum()),
            "map_probability": best["probability"],
            "map_visit_frequency": best["visit_frequency"],
            "largest_error": (post.edge_probabilities - exact).abs().max(axis=None),
            "exact_mean_edges": exact.to_numpy().sum(),
            "exact_edges_above_half": int((exact > 0.5).to_numpy().sum()),
        }
    ]


def cells(flags: Namespace) -> Iterator[Cell]:
    for prior in flags.priors:
        converging = {"sampler": "fast", "tolerance": flags.tolerance}
        for sampling in (converging, fits.paper_chain(flags.steps)):
            settings = {"prior": prior, "sampling": sampling, "seed": flags.seed}
            yield Cell(analysis, settings, {"shared": flags.shared, "out": flags.out})


def report(results: pd.DataFrame, out: Report) -> None:
    counts = ["mean_edges", "edges_above_half"]
    measures = [*counts, "map_probability", "map_visit_frequency", "largest_error", "converged"]
    ours = results.assign(source=results["sampler"] + " sampler")[["prior", "source", *measures]]
    exact = results.groupby("prior")[[f"exact_{name}" for name in counts]].first()
    exact = exact.set_axis(counts, axis=1).reset_index().assign(source="exact")
    table = pd.concat([ours, exact, PRINTED[PRINTED["prior"].isin(ours["prior"])]])
    table = table.sort_values(["prior", "source"], ascending=[True, False])
    out.table("summary", "AML, centred, with a = q, U = I/n and w = 0.5", table)
    out.text(
        f"Printed numbers are from {paper_study.SOURCE}. The MAP DAG is the best-scoring DAG "
        "seen. The largest error is over all edge probabilities, against the exact ones."
    )
    for row in results.itertuples():
        post, name = ngdag_jax.load(out.folder / row.run), f"{row.prior}-{row.sampler}"
        with out.figure(f"{name}-trace", columns=2) as (left, right):
            post.plot_trace(ax=left)
            post.plot_running_mean(ax=right)
        out.save(f"{name}-heat-map", post.plot_edge_probabilities())
        out.save(f"{name}-median", post.plot_graph("median"))
        out.save(f"{name}-map", post.plot_graph("map"))


EXPERIMENT = Experiment("paper.aml", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
