"""What each mechanism of the chains is worth: the same fits with one of them taken out."""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import designs, fits, real_data
from ngdag_jax import simulate

# What to replace in `ngdag_jax.mcmc`, and with what.
REMOVALS: dict[str, tuple[str, Any]] = {
    "jumps": ("adaptation.stage.learn_jumps", lambda *given: given[-2]),
    "crossover": ("adaptation.stage.cross_over", lambda modes, *_: modes),
    "search": ("adaptation.warmup.Warmup.search_is_due", False),
    "ladder": ("adaptation.tempering.MOST_NODES", 0),
    "restarts": ("driver.job.PATIENCE", 10**9),
}
VARIANTS = ["nothing", *REMOVALS]
CASES = ["paper:100", "degree6-strong:40", "dense:50", "copies:40", "seoul-bikes", "residential-20"]

OPTIONS = {
    "cases": Option(CASES, ["paper:10"], "real tables, or designs with their sizes"),
    "without": Option(VARIANTS, VARIANTS, "what to take out", VARIANTS),
    "seeds": Option(2, 1, "runs of each kind"),
    "tolerance": Option(0.02, 0.1, "tolerance of each fit"),
    "max_seconds": Option(15.0, 5.0, "time limit of each fit"),
}


def _data(case: str, seed: int, shared: Path) -> Any:
    design, _, nodes = case.partition(":")
    if not nodes:
        return real_data.table(case, shared)
    if design == "dense":
        return designs.dense(int(nodes), 8, 1000, seed)[0]
    if design == "copies":  # the paper's band, whose later columns are almost the same
        return simulate(int(nodes), 200, graph="band", seed=seed).data
    return designs.draw(design, int(nodes), 200, seed, shared).data


def attempt(
    case: str, without: str, tolerance: float, max_seconds: float, seed: int, shared: Path
) -> list[Row]:
    data = _data(case, seed, shared)
    fits.fit(data, warmup=20, draws=4, seed=seed)  # pays for compilation
    name, stand_in = REMOVALS.get(without, (None, None))
    with patch(f"ngdag_jax.mcmc.{name}", stand_in) if name else nullcontext():
        started = time.process_time()
        post = fits.fit(data, tolerance=tolerance, max_seconds=max_seconds, seed=seed)
    seconds = time.process_time() - started - post.seconds["compile"]  # of a ladder's moves
    return [{"cpu_seconds": seconds} | fits.run_measures(post)]


def cells(flags: Namespace) -> Iterator[Cell]:
    stopping = {"tolerance": flags.tolerance, "max_seconds": flags.max_seconds}
    for seed in range(1, flags.seeds + 1):
        for case in flags.cases:
            for without in flags.without:
                settings = {"case": case, "without": without, "seed": seed, **stopping}
                yield Cell(attempt, settings, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    outcomes = results["cpu_seconds"].map("{:.1f}".format)
    outcomes = outcomes.where(results["converged"], results["max_mcse"].map("({:.2f})".format))
    table = outcomes.groupby([results["without"], results["case"]], sort=False).agg(", ".join)
    out.table("ablation", "CPU seconds to converge, for each seed", table.unstack(sort=False))
    out.text("Brackets hold the stated error of a run that had not converged at the time limit.")


EXPERIMENT = Experiment("studies.ablation", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
