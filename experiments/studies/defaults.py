"""The study behind the default rate and edge prior. It leaves the published networks out."""

import itertools
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row
from experiments.support import designs, fits
from ngdag_jax.data.knowledge.edge_prior import adaptive_edge_prior


def _adaptive(most_degree: float | None) -> Callable[[np.ndarray], float]:
    def rule(data: np.ndarray) -> float:
        centred = data - data.mean(axis=0)
        ceiling = None if most_degree is None else most_degree / (data.shape[1] - 1)
        return adaptive_edge_prior(centred.T @ centred, len(data), ceiling)

    return rule


RATES = ["1/n", "1", "auto"]
EDGE_PRIORS: dict[str, Callable[[np.ndarray], float]] = {
    "3/(2q-2)": lambda data: designs.paper_w(data.shape[1]),
    "3/(q-1)": lambda data: min(0.5, 3 / (data.shape[1] - 1)),
    "0.1": lambda data: 0.1,
    **{f"adaptive, to {degree}/(q-1)": _adaptive(degree) for degree in (3, 4, 5)},
    "auto": _adaptive(None),
}
DESIGNS = [name for name in designs.DESIGNS if not name.startswith("degree6")]
FIXED_RATE_PRIORS = ("3/(2q-2)", "0.1")  # the others are tried with the learned rate alone
DATA_SET = ["design", "nodes", "rows", "seed"]
CANDIDATE = ["rate", "edge_prior"]
FIRST_SEED = 3_000
CHAINS = 32

OPTIONS = {
    "rates": Option(RATES, RATES, "rules for u in U = uI", RATES),
    "edge_priors": Option([*EDGE_PRIORS], ["3/(2q-2)", "0.1"], "rules for w", [*EDGE_PRIORS]),
    "designs": Option(DESIGNS, ["paper", "noise"], "graphs and signals", [*designs.DESIGNS]),
    "nodes": Option([20, 50, 10, 100, 5, 200], [10], "numbers of variables"),
    "rows": Option([200, 50, 1000], [200], "sample sizes"),
    "data_sets": Option(48, 2, "how many combinations of design, q and n to take"),
    "noise_sets": Option(5, 1, "further data sets of pure noise, with 100 rows"),
    "noise_nodes": Option(50, 10, "their number of variables"),
    "tolerance": Option(0.04, 0.1, "tolerance of each fit"),
    "max_seconds": Option(1.0, 1.0, "time limit of a fit up to q = 50; in proportion beyond"),
}


def candidate(
    design: str,
    nodes: int,
    rows: int,
    seed: int,
    rate: str,
    edge_prior: str,
    tolerance: float,
    max_seconds: float,
) -> list[Row]:
    simulation = designs.draw(design, nodes, rows, seed)
    post = fits.fit_warm(
        simulation.data,
        rate={"1/n": 1 / rows, "1": 1.0, "auto": "auto"}[rate],
        edge_prior=EDGE_PRIORS[edge_prior](simulation.data.to_numpy()),
        chains=CHAINS,
        tolerance=tolerance,
        max_seconds=max_seconds,
        seed=seed,
    )
    chosen = {"u": post._run.problem.rate[0, 0]}
    return [chosen | fits.truth_measures(post, simulation.dag) | fits.run_measures(post)]


def balanced(*factors: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    """Every combination, over and over, so that any first part uses the levels about evenly."""
    combinations = list(itertools.product(*factors))
    used: Counter[Any] = Counter()

    def wear(combination: tuple[Any, ...]) -> list[int]:
        levels = list(enumerate(combination))
        return [
            sum(used[group] for group in itertools.combinations(levels, size))
            for size in (len(levels), 1, 2)
        ]

    while True:
        freshest = min(combinations, key=wear)
        for size in {1, 2, len(freshest)}:
            used.update(itertools.combinations(enumerate(freshest), size))
        yield freshest


def cells(flags: Namespace) -> Iterator[Cell]:
    grid = itertools.islice(balanced(flags.designs, flags.nodes, flags.rows), flags.data_sets)
    data_sets = [(*case, FIRST_SEED + number) for number, case in enumerate(grid)]
    for number in range(flags.noise_sets):
        data_sets.insert(6 * number + 1, ("noise", flags.noise_nodes, 100, FIRST_SEED - 1 - number))
    for data_set in data_sets:
        settings = dict(zip(DATA_SET, data_set, strict=True))
        limit = flags.max_seconds * max(1, settings["nodes"] / 50)
        for rate, edge_prior in itertools.product(flags.rates, flags.edge_priors):
            if rate != "auto" and edge_prior not in FIXED_RATE_PRIORS:
                continue
            choices = {"rate": rate, "edge_prior": edge_prior, "tolerance": flags.tolerance}
            yield Cell(candidate, settings | choices | {"max_seconds": limit})


def report(results: pd.DataFrame, out: Report) -> None:
    # Candidates are compared on the same data, so a data set that only some have met waits.
    tried = results.groupby(DATA_SET)["rate"].transform("size")
    results = results[tried == tried.max()]
    noise, signal = results[results["design"] == "noise"], results[results["design"] != "noise"]
    if not signal.empty:
        best = signal.groupby(DATA_SET)["adjacency_f1"].transform("max")
        signal = signal.assign(shortfall=best - signal["adjacency_f1"])
        overall = signal.groupby(CANDIDATE, sort=False).agg(
            skeleton_f1=("adjacency_f1", "mean"),
            shortfall_standard_error=("shortfall", "sem"),
            worst_shortfall=("shortfall", "max"),
            directed_f1=("f1", "mean"),
            average_precision=("average_precision", "mean"),
            brier=("brier", "mean"),
            data_sets=("converged", "size"),
            converged=("converged", "sum"),
            seconds=("sampling_seconds", "median"),
        )
        out.table("overall", "Means over the data sets that have edges", overall)
        out.text("The shortfall is from the best candidate's skeleton F1 on the same data set.")
        signal = signal.assign(signal=signal["design"].str.rsplit("-", n=1).str[-1])
        for factor in ("signal", "nodes", "rows"):
            means = signal.groupby([*CANDIDATE, factor], sort=False)["adjacency_f1"].mean()
            table = means.unstack().sort_index(axis=1).round(3)
            out.table(f"by_{factor}", f"Mean skeleton F1 by {factor}", table)
        _draw(signal, out)
    if not noise.empty:
        size = "q = " + noise["nodes"].astype(str) + ", n = " + noise["rows"].astype(str)
        false = noise.groupby([*CANDIDATE, size], sort=False)["adjacencies"].mean().unstack()
        out.table("noise", "Mean adjacencies above 0.5 on pure noise", false)


def _draw(signal: pd.DataFrame, out: Report) -> None:
    means = signal.groupby([*CANDIDATE, "design"], sort=False)["adjacency_f1"].mean().unstack()
    shortfall = means.max() - means
    size = (3.6 + 0.55 * means.shape[1], 1.9 + 0.3 * len(means))
    with out.figure("by_design", size=size) as (ax,):
        image = ax.imshow(shortfall, cmap="Oranges", vmin=0, vmax=0.4, aspect="auto")
        for row, column in itertools.product(*map(range, means.shape)):
            colour = "white" if shortfall.iloc[row, column] > 0.25 else "black"
            text = f"{means.iloc[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", color=colour)
        ax.set_xticks(range(means.shape[1]), means.columns, rotation=40, ha="right")
        ax.set_yticks(range(len(means)), [f"u = {u}, w = {w}" for u, w in means.index])
        ax.set_title("Mean skeleton F1")
        ax.figure.colorbar(image, label="Below the best", extend="max")


EXPERIMENT = Experiment("studies.defaults", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
