"""The real tables, and the exact edge probabilities that are known for some of them."""

from pathlib import Path
from typing import Any

import pandas as pd

from experiments.support.networks import shared_file

SACHS_PROTEINS = 11
SACHS_OBSERVATIONAL_ROWS = 853
# The usual reading of which protein each reagent sets.
SACHS_TARGETS = {
    "aktinhib": "akt",
    "g0076": "pkc",
    "pma": "pkc",
    "psitect": "pip2",
    "u0126": "mek",
    "ly": "pip3",
    "b2camp": "pka",
}


def table(name: str, shared: Path) -> pd.DataFrame:
    """One of the folder `real`, "residential-Q", "syntren-K", or one that is named below."""
    if name == "sachs":
        return sachs(shared).drop(columns="targets")
    if name == "breast-cancer":
        from sklearn.datasets import load_breast_cancer

        return load_breast_cancer(as_frame=True).data
    if name == "digits":  # the pixels that are inked in over a fifth of the rows
        from sklearn.datasets import load_digits

        pixels = load_digits(as_frame=True).data
        return pixels.loc[:, (pixels > 0).mean() > 0.2]
    if name.startswith("syntren-"):
        return pd.read_csv(shared_file(f"data/known/{name}/data.csv", shared))
    if name.startswith("residential-"):  # the first four columns are dates
        whole = pd.read_csv(shared_file("data/residential-building.tsv", shared), sep="\t")
        return whole.iloc[:, 4 : 4 + int(name.partition("-")[2])]
    path = "chamber/observational.csv.gz" if name == "chamber" else f"real/{name}.csv"
    return pd.read_csv(shared_file(f"data/{path}", shared))


def sachs(shared: Path) -> pd.DataFrame:
    """All 7,466 cells, with a last column `targets`."""
    table = pd.read_csv(shared_file("data/sachs.tsv", shared), sep="\t")
    targets = [
        "+".join(protein for protein, used in zip(SACHS_TARGETS.values(), row, strict=True) if used)
        for row in table[list(SACHS_TARGETS)].to_numpy()
    ]
    return table.iloc[:, :SACHS_PROTEINS].assign(targets=targets)


def sachs_conditions(shared: Path) -> pd.Series:
    """A label for each cell's combination of reagents."""
    table = pd.read_csv(shared_file("data/sachs.tsv", shared), sep="\t")
    return table.groupby(list(table.columns[SACHS_PROTEINS:])).ngroup().astype("category")


def sachs_consensus(shared: Path) -> pd.DataFrame:
    edges = pd.read_csv(shared_file("data/sachs-consensus.csv", shared))
    names = sachs(shared).columns[:SACHS_PROTEINS]
    counts = pd.crosstab(edges["source"], edges["target"])
    return counts.reindex(index=names, columns=names, fill_value=0)


def solved_case(
    name: str, prior: str, shared: Path
) -> tuple[pd.DataFrame, dict[str, Any], pd.DataFrame]:
    """The table, settings and exact edge probabilities of "aml" or "sachs853"."""
    if name == "aml":
        data, scale = pd.read_csv(shared_file("data/leukemia.csv", shared)), "center"
    else:
        data, scale = sachs(shared).iloc[:SACHS_OBSERVATIONAL_ROWS, :SACHS_PROTEINS], "standardize"
    exact = pd.read_csv(shared_file(f"reference/{name}-{prior}-edges.csv", shared), index_col=0)
    settings = {"prior": prior, "scale": scale, "rate": 1 / len(data), "edge_prior": 0.5}
    return data, settings, exact.loc[data.columns, data.columns]
