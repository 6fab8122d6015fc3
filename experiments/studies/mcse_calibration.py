"""Whether the reported Monte Carlo standard errors match the errors against exact answers."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import fits, real_data
from ngdag_jax.core.settings import DEFAULT_TOLERANCE

CASES = ["aml", "sachs853"]
# Closer to 0 or 1, an edge changes too seldom in a run for its error to be near normal.
UNSURE = (0.02, 0.98)

OPTIONS = {
    "cases": Option(CASES, CASES[:1], "tables whose exact answer is known", CASES),
    "priors": Option(["ng", "nig"], ["ng"], "the priors", ["ng", "nig"]),
    "seeds": Option(20, 3, "independent runs"),
    "tolerance": Option(DEFAULT_TOLERANCE, 0.05, "tolerance of each run"),
}


def errors(case: str, prior: str, tolerance: float, seed: int, shared: Path) -> list[Row]:
    data, settings, exact = real_data.solved_case(case, prior, shared)
    post = fits.fit(data, tolerance=tolerance, seed=seed, **settings)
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
    rows = []
    with out.figure("honesty", size=(5.0, 4.6)) as (ax,):
        for (case, prior), runs in results.groupby(["case", "prior"]):
            error, mcse = np.array(runs["errors"].tolist()), np.array(runs["mcse"].tolist())
            rows.append(
                {
                    "case": case,
                    "prior": prior,
                    "runs": len(runs),
                    "converged": runs["converged"].sum(),
                    "edges": error.shape[1],
                    "actual_over_reported": _rms(error) / _rms(mcse),
                    "within_2_mcse": np.mean(np.abs(error) <= 2 * mcse),
                    "within_3_mcse": np.mean(np.abs(error) <= 3 * mcse),
                    "largest_mcse": runs["max_mcse"].max(),
                    "largest_error": runs["largest_error"].max(),
                }
            )
            ax.plot(_rms(mcse, 0), _rms(error, 0), "o", ms=4, alpha=0.7, label=f"{case}, {prior}")
        top = max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot([0, top], [0, top], ":", color="0.5")
        ax.set(xlabel="Reported MCSE", ylabel="Actual error", xlim=(0, top), ylim=(0, top))
        ax.set_title("Root mean square over runs, by edge")
        ax.legend(frameon=False)
    out.table("honesty", "Actual errors against the reported MCSE", pd.DataFrame(rows))
    out.text(
        f"The ratio and the shares are over edges whose exact probability is from {UNSURE[0]} to "
        f"{UNSURE[1]}. For an honest MCSE they are near 1, 0.95 and 0.997."
    )


def _rms(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=axis))


EXPERIMENT = Experiment("studies.mcse_calibration", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
