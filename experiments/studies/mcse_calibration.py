"""Whether the reported Monte Carlo standard errors match the errors against exact answers."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import designs, fits, real_data
from ngdag_jax.core.settings import DEFAULT_TOLERANCE

SOLVED = ["aml", "sachs853"]  # at the paper's settings; the others have the defaults
CASES = [*SOLVED, "pulsars", "seoul-bikes", "paper", "degree4-weak"]
SIMULATED = {"nodes": 12, "rows": 200}
# Closer to 0 or 1, an edge changes too seldom in a run for its error to be near normal.
UNSURE = (0.02, 0.98)

OPTIONS = {
    "cases": Option(CASES, CASES[:1], "tables whose exact answer is known", CASES),
    "priors": Option(["ng", "nig"], ["ng"], "the priors", ["ng", "nig"]),
    "seeds": Option(20, 3, "independent runs"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.05, "tolerance of each run"),
}


def errors(case: str, prior: str, tolerance: float, seed: int, shared: Path) -> list[Row]:
    if case in SOLVED:
        data, settings, exact = real_data.solved_case(case, prior, shared)
        post = fits.fit(data, tolerance=tolerance, seed=seed, **settings)
    else:
        if case in designs.DESIGNS:
            data = designs.draw(case, seed=seed, shared=shared, **SIMULATED).data
        else:
            data = real_data.table(case, shared)
        post = fits.fit(data, prior=prior, tolerance=tolerance, seed=seed)
        rate = post.settings["learned_rate"]
        exact = fits.fit(data, sampler="exact", prior=prior, rate=rate).edge_probabilities
    error = (post.edge_probabilities - exact).to_numpy()
    unsure = ((exact > UNSURE[0]) & (exact < UNSURE[1])).to_numpy()
    row = {
        "largest_error": np.abs(error).max(),
        "errors": error[unsure],
        "mcse": post.edge_mcse.to_numpy()[unsure],
    }
    return [row | fits.run_measures(post)]


def cells(flags: Namespace) -> Iterator[Cell]:
    for seed in range(flags.seeds):
        for case in flags.cases:
            for prior in flags.priors:
                settings = {"case": case, "prior": prior, "tolerance": flags.tolerance}
                yield Cell(errors, settings | {"seed": seed}, {"shared": flags.shared})


def report(results: pd.DataFrame, out: Report) -> None:
    rows, converged = [], results[results["converged"]]
    groups = [*converged.groupby(["case", "prior"]), (("all", "both"), converged)]
    with out.figure("calibration", size=(5.0, 4.6)) as (ax,):
        for (case, prior), runs in groups:
            error, mcse = np.concatenate(list(runs["errors"])), np.concatenate(list(runs["mcse"]))
            rows.append(
                {
                    "case": case,
                    "prior": prior,
                    "runs": len(runs),
                    "actual_over_reported": _rms(error) / _rms(mcse),
                    "within_2_mcse": np.mean(np.abs(error) <= 2 * mcse),
                    "within_3_mcse": np.mean(np.abs(error) <= 3 * mcse),
                    "largest_mcse": runs["max_mcse"].max(),
                    "largest_error": runs["largest_error"].max(),
                }
            )
            if case != "all":
                points = runs["mcse"].map(_rms), runs["errors"].map(_rms)
                ax.plot(*points, "o", ms=4, alpha=0.7, label=f"{case}, {prior}")
        top = max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot([0, top], [0, top], ":", color="0.5")
        ax.set(xlabel="Reported MCSE", ylabel="Actual error", xlim=(0, top), ylim=(0, top))
        ax.set_title("Root mean square over edges, by run")
        ax.legend(frameon=False, fontsize=7)
    out.table("calibration", "Actual errors against the reported MCSE", pd.DataFrame(rows))
    out.text(
        f"{len(converged)} of {len(results)} runs converged, and only those count. "
        f"The ratio and the shares are over edges whose exact probability is from {UNSURE[0]} to "
        f"{UNSURE[1]}. For an honest MCSE they are near 1, 0.95 and 0.997."
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


EXPERIMENT = Experiment("studies.mcse_calibration", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
