"""How often each warning about a table fires, on clean tables and on unsuitable ones."""

import string
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import ngdag_jax as ngdag
from experiments.harness import Cell, Experiment, Option, Report, Row
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem

OPTIONS = {"tables": Option(500, 3, "tables of each kind")}
ROWS, NODES = (30, 50, 100, 300, 1000), (3, 5, 10, 20)
# A phrase of each warning. The others describe the columns, and are facts, not guesses.
WARNINGS = {
    "order": "resembles the one before",
    "repeats": "repeat an earlier row",
    "groups": "subjects or batches",
    "codes": "A code for a missing value",
    "pile": "Such a pile",
    "limit": "that limit says nothing",
    "labels": "spell them alike",
    "shares": "before the transform",
    "times": "in --time",
    "cycle": "drive each other",
    "means": "have different means",
    "transposed": "--transpose",
}

Case = tuple[pd.DataFrame, dict[str, Any]]
Design = Callable[[pd.DataFrame, np.random.Generator], Case]


def _series(table: pd.DataFrame, memory: float) -> Case:
    """Each row is `memory` times the one before, plus a row of the table."""
    values = table.to_numpy(copy=True)
    for row in range(1, len(values)):
        values[row] += memory * values[row - 1]
    return pd.DataFrame(values, columns=table.columns), {}


def _panel(table: pd.DataFrame, rng: np.random.Generator, spread: float) -> pd.DataFrame:
    unit = np.arange(len(table)) // 5
    shifts = spread * rng.normal(size=(unit[-1] + 1, table.shape[1])) * table.std().to_numpy()
    return (table + shifts[unit]).assign(unit=unit + 100)


def _coded(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    table = 50 + 10 * table / table.std()
    table.iloc[rng.choice(len(table), 2, replace=False), :2] = -999
    return table, {}


def _by_group_and_value(table: pd.DataFrame, _: np.random.Generator) -> Case:
    group = pd.qcut(table["x1"], 3, labels=False).map("g{}".format)
    return table.assign(group=group).sort_values(["group", "x2"]), {"drop": "group"}


def _with_age(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    age = rng.integers(20, 80, len(table))
    return table.add(age / 20, axis="index").assign(age=age), {"adjust": "age"}


def _with_limits(table: pd.DataFrame, _: np.random.Generator) -> Case:
    limits = table.quantile(0.3).round(3)
    cells = {x: table[x].astype(object).mask(table[x] < limits[x], f"<{limits[x]}") for x in table}
    return pd.DataFrame(cells), {"censored": True}


def _with_labels(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    sites = ["".join(rng.choice(list(string.ascii_letters + string.digits), 4)) for _ in range(8)]
    return table.assign(site=rng.choice(sites, len(table))), {"adjust": "site"}


def _amounts(table: pd.DataFrame, spread: float) -> pd.DataFrame:
    return 10 * np.exp(spread * table / table.std())  # type: ignore[return-value]


def _shares(table: pd.DataFrame, _: np.random.Generator) -> Case:
    amounts = _amounts(table, 0.5)
    return (100 * amounts.div(amounts.sum(axis="columns"), axis="index")).round(2), _LOGS


def _sparse_counts(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    return pd.DataFrame(rng.poisson(_amounts(table, 1) / 5)), {}


def _dated(table: pd.DataFrame, rng: np.random.Generator, season: float = 0) -> Case:
    """A series with dates and its month, as a covariate or not."""
    dates = pd.date_range("1990-01-01", periods=len(table), freq=rng.choice(["D", "B", "W", "ME"]))
    month = np.arange(len(table)) % 12
    cycle = season * np.outer(np.sin(np.pi * month / 6), table.std())
    table = (_series(table, rng.uniform(0, 1))[0] + cycle).assign(
        date=dates.astype(str), month=month
    )
    roles = (
        {"adjust": "month", "drop": "date"} if rng.random() < 0.5 else {"drop": ["date", "month"]}
    )
    return table, roles | {"lags": 1}


def _lagged_panel(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    length = rng.choice([5, 10, 25])
    unit, year = np.divmod(np.arange(len(table)), length)
    table = _series(table, rng.uniform(0, 0.9))[0].assign(unit=unit, year=2000 + year)
    return table, {"lags": 1, "series": "unit", "drop": "year"}


def _misdated(table: pd.DataFrame, rng: np.random.Generator) -> Case:
    table, settings = _dated(table, rng)
    return table[::-1] if rng.random() < 0.5 else table.drop(index=10), settings


_LOGS = {"transform": "log"}
CLEAN: dict[str, Design] = {
    "as drawn": lambda t, _: (t, {}),
    "sorted by a variable": lambda t, _: (t.sort_values("x1"), {}),
    "sorted by the row's sum": lambda t, _: (t.iloc[np.argsort(t.sum(axis="columns"))], {}),
    "sorted by group, then value": _by_group_and_value,
    "skewed and sorted": lambda t, _: (np.exp(0.5 * t / t.std()).sort_values("x1"), {}),
    "rounded to half a deviation": lambda t, _: ((2 * t / t.std()).round(), {}),
    "counts": lambda t, rng: (pd.DataFrame(rng.poisson(np.exp(2 + 0.5 * t / t.std()))), {}),
    "counts with many zeros": _sparse_counts,
    "rounded percentiles": lambda t, _: ((100 * special.ndtr(t / t.std())).round(), {}),
    "log-normal, under logs": lambda t, _: (_amounts(t, 1), _LOGS),
    "very skewed, under ranks": lambda t, _: (_amounts(t, 2.5), {"transform": "rank"}),
    "with limits": _with_limits,
    "dated series, with lags": _dated,
    "panels, with lags": _lagged_panel,
    "with labels": _with_labels,
    "heavy tails": lambda t, rng: (t.div(np.sqrt(rng.chisquare(4, len(t))), axis="index"), {}),
    "adjusted for age in years": _with_age,
    "numbered groups with no effect": lambda t, rng: (_panel(t, rng, 0), {"drop": "unit"}),
    "subjects as labels": lambda t, rng: (
        _panel(t, rng, 1),
        {"adjust": "unit", "categorical": "unit"},
    ),
}
UNSUITABLE: dict[str, Design] = {
    "random walks": lambda t, _: _series(t, 1),
    "autocorrelation 0.5": lambda t, _: _series(t, 0.5),
    "subjects as one slope": lambda t, rng: (_panel(t, rng, 1), {"adjust": "unit"}),
    "subjects with no column": lambda t, rng: (_panel(t, rng, 1).drop(columns="unit"), {}),
    "each row twice": lambda t, rng: (pd.concat([t, t]).sample(frac=1, random_state=rng), {}),
    "-999 in two rows": _coded,
    "a third at a limit": lambda t, _: (t.assign(x1=t["x1"].clip(t["x1"].quantile(1 / 3))), {}),
    "dates that fall or skip": _misdated,
    "a seasonal cycle, with lags": lambda t, rng: _dated(t, rng, season=2),
    "shares, under logs": _shares,
}


def warnings_of(kind: str, tables: int) -> list[Row]:
    rows = []
    for seed in range(tables):
        rng = np.random.default_rng([seed, *kind.encode()])
        size, nodes = int(rng.choice(ROWS)), int(rng.choice(NODES))
        strength = str(rng.choice(["paper", "strong", "weak"]))
        drawn = ngdag.simulate(nodes, size, coefficients=strength, seed=int(rng.integers(2**32)))
        table, settings = (CLEAN | UNSUITABLE)[kind](drawn.data, rng)
        try:
            said = " ".join(build_problem(table, ModelSettings(**settings)).warnings)
        except InputError as error:
            said = str(error)
        fired = {name: phrase in said for name, phrase in WARNINGS.items()}
        fired["any"] = any(fired.values()) or "--covariance-rows" in said
        rows.append({"rows": size, "nodes": nodes, "any_at_all": bool(said)} | fired)
    return rows


def cells(flags: Namespace) -> Iterator[Cell]:
    for kind in CLEAN | UNSUITABLE:
        yield Cell(warnings_of, {"kind": kind, "tables": flags.tables})


def report(results: pd.DataFrame, out: Report) -> None:
    is_clean = results["kind"].isin(CLEAN)
    shares = 100 * results.groupby("kind", sort=False)[[*WARNINGS, "any", "any_at_all"]].mean()
    out.table("shares", "Tables in 100 that get each warning", shares)
    out.text(
        f"Of {is_clean.sum():,} clean tables, {results['any'][is_clean].sum():,} get any of these. "
        "`any_at_all` adds the warnings of skew, of few values, of IDs and of dependent columns."
    )
    if not is_clean.all():
        found = 100 * results[~is_clean].pivot_table("any", "kind", "rows")
        out.table("found", "Unsuitable tables in 100 that get a warning, by rows", found)


EXPERIMENT = Experiment("studies.data_warnings", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
