"""The simulation study behind the paper's Tables 2, 3 and 4.

The paper states no hyperparameters for it, so we take those of its AML analysis: a = q and
U = I/n. Its w sets both the generator and the prior, and the estimate is the median DAG.
"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import ngdag_jax
from experiments.harness import Cell, Option, Report, Row
from experiments.support import designs, fits

SOURCE = "Nazari, Arashi and Sadeghkhani, arXiv:2403.17489"
# How the data differ from the paper's, whose unit noise variances help NG to orient edges.
VARIANTS: dict[str, dict[str, Any]] = {
    "as-printed": {},
    "standardised": {"scale": "standardize"},
    "unequal-noise": {"noise": "unequal"},
}
SAMPLERS = ["paper", "fast"]
PRIORS = ["nig", "ng"]

OPTIONS = {
    "replicates": Option(40, 2, "data sets of each kind"),
    "variant_replicates": Option(10, 2, "data sets of each kind in the two variants"),
    "variants": Option([*VARIANTS], [*VARIANTS], "the paper's data and its variants", [*VARIANTS]),
    "samplers": Option(SAMPLERS, SAMPLERS, "the paper's chain, ours to convergence", SAMPLERS),
    "steps": Option(fits.PAPER_STEPS, 600, "steps of the paper's chain, after 1/12 as many"),
    "tolerance": Option(0.02, 0.1, "tolerance of our sampler"),
    "max_seconds": Option(10.0, 1.0, "time limit of our sampler on each data set"),
}


def replicates(
    graph: str,
    nodes: int,
    rows: int,
    w: float,
    variant: str,
    count: int,
    sampling: dict[str, Any],
    folder: Path | None,
) -> list[Row]:
    """Both priors on the same tables. The study's folder keeps its rows, so it can be resumed."""
    settings = designs.paper_settings(rows, w) | sampling | VARIANTS[variant]
    settings |= {"edge_probability": w} if graph == "random" else {}
    with fits.quietly():
        table = ngdag_jax.study(
            graph=graph,
            nodes=nodes,
            rows=rows,
            prior=PRIORS,
            **settings,
            replicates=count,
            seed=0,
            out=folder,
        )
    if len(table) < table.attrs["planned"]:
        raise KeyboardInterrupt
    return table.to_dict("records")


def cells(flags: Namespace, cases: Sequence[dict[str, Any]]) -> Iterator[Cell]:
    """`cases` give graph, nodes, rows and w."""
    samplings = {
        "paper": fits.paper_chain(flags.steps),
        "fast": {"sampler": "fast", "tolerance": flags.tolerance, "max_seconds": flags.max_seconds},
    }
    for variant, case, sampler in product(flags.variants, cases, flags.samplers):
        count = flags.replicates if variant == "as-printed" else flags.variant_replicates
        choices = {"variant": variant, "count": count, "sampling": samplings[sampler]}
        yield Cell(
            replicates, case | choices, {"folder": None if flags.quick else flags.out / "study"}
        )


def tables(
    results: pd.DataFrame, out: Report, keys: list[str], measures: list[str], printed: pd.DataFrame
) -> None:
    """One table of means a variant. The first has the printed numbers above ours."""
    for variant, part in results.groupby("variant", sort=False):
        groups = part.assign(source=part["sampler"] + " sampler").groupby(
            [*keys, "prior", "source"]
        )
        table = groups[[*measures, "shd", "adjacency_f1"]].mean().round(4)
        table["f1_standard_error"] = groups["f1"].sem().round(3)
        table["data_sets"], table["converged"] = groups.size(), groups["converged"].sum()
        table = table.reset_index()
        if variant == "as-printed":
            shown = printed.merge(table[keys].drop_duplicates()).assign(source="printed")
            table = pd.concat([table, shown], ignore_index=True)
        table = table.sort_values(
            [*keys, "prior", "source"], ascending=[True] * len(keys) + [False, False]
        )
        out.table(str(variant), f"Means over data sets: {variant}", table)
    out.text(
        f"Printed numbers are from {SOURCE}. Its FNR is the false positive rate. The paper's "
        "sampler is one chain of fixed length, which has no other chain to agree with. "
        "Adjacency F1 counts a pair whose two directions sum above 0.5."
    )


def shd_boxes(results: pd.DataFrame, out: Report, keys: list[str]) -> None:
    symbols = {"nodes": "q = ", "rows": "n = "}
    for variant, part in results.groupby("variant", sort=False):
        panels = part.groupby(keys)
        rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
        with out.figure(f"shd-{variant}", rows, columns) as axes:
            for ax, (case, panel) in zip(axes, panels, strict=True):
                boxes = dict(list(panel.groupby(["sampler", "prior"], sort=False)["shd"]))
                drawn = ax.boxplot(
                    list(boxes.values()),
                    tick_labels=[f"{prior.upper()}\n{sampler}" for sampler, prior in boxes],
                    patch_artist=True,
                    medianprops={"color": "black"},
                )
                for box, (_, prior) in zip(drawn["boxes"], boxes, strict=True):
                    box.set_facecolor("#9ecae1" if prior == "ng" else "#fdd0a2")
                title = ", ".join(
                    f"{symbols.get(k, '')}{v}" for k, v in zip(keys, case, strict=True)
                )
                ax.set(title=f"{title} ({variant})", xlabel="Prior and sampler")
                ax.set(ylabel="SHD to the true DAG", ylim=(-0.03 * ax.get_ylim()[1], None))
