"""A study's tidy table, its means by cell, and the files that hold them."""

from pathlib import Path

import pandas as pd

from ngdag_jax.core.files import REPORT, RESULTS, SUMMARY, atomic_path
from ngdag_jax.simulation import recovery
from ngdag_jax.studies import design
from ngdag_jax.studies.blocks import Row

_ONE_EDGE = [[0, 1], [0, 0]]
MEASURES = list(recovery(_ONE_EDGE, _ONE_EDGE, _ONE_EDGE))  # type: ignore[arg-type]
DETAILS = ["true_edges", "mean_edges", "learned_rate", "max_mcse", "engine", "device", "warnings"]

Rows = dict[tuple[str, int], Row]  # by the cell's key and the replicate


def tidy(cells: list[design.Cell], replicates: int, seed: int, rows: Rows) -> pd.DataFrame:
    """In the design's order, whatever the order of the work."""
    records = []
    for cell in cells:
        key = design.key(cell)
        levels = {
            name: "{}:{}".format(*v) if isinstance(v, tuple) else v for name, v in cell.items()
        }
        records += [
            rows[key, number] | levels | {"data_seed": design.data_seed(seed, number)}
            for number in range(replicates)
            if (key, number) in rows
        ]
    columns = [*cells[0], "replicate", "converged", *MEASURES, *DETAILS, "data_seed", "error"]
    return pd.DataFrame(records, columns=columns).astype({"learned_rate": float, "error": object})


def factors_of(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("replicate")])


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell's counts, and each measure's mean with its Monte Carlo standard error."""
    cells = table.groupby(factors_of(table), sort=False, dropna=False)
    columns = {
        "replicates": cells.size(),
        "converged": cells["converged"].sum(),
        "failed": cells["error"].count(),
    }
    for name in MEASURES:
        columns |= {name: cells[name].mean(), f"{name}_mcse": cells[name].sem()}
    return pd.DataFrame(columns).reset_index()


def write_results(table: pd.DataFrame, folder: Path, seed: int, planned: int) -> None:
    from ngdag_jax.views.study import study_html  # Matplotlib is slow to import

    with atomic_path(folder / RESULTS) as path:
        table.to_csv(path, index=False)
    if table.empty:
        return
    means = summary(table)
    with atomic_path(folder / SUMMARY) as path:
        means.to_csv(path, index=False)
    of_data = [name for name in factors_of(table) if name in design.DATA_FACTORS]
    of_fit = [name for name in factors_of(table) if name in design.FIT_FACTORS]
    page = study_html(means, of_data, of_fit, table["error"].value_counts(), seed, planned)
    with atomic_path(folder / REPORT) as path:
        path.write_text(page, encoding="utf-8")
