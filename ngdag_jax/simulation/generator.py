"""`simulate`: a table from a known linear Gaussian DAG."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import atomic_path, writable_folder
from ngdag_jax.core.settings import FilePath
from ngdag_jax.data.columns.lags import lagged_names
from ngdag_jax.simulation import equations, graphs, recording
from ngdag_jax.simulation.checks import check_choice, check_count, dag_matrix, is_number
from ngdag_jax.simulation.series import draw_series, lagged_coefficients

TARGETS_COLUMN = "targets"
SERIES_COLUMN = "series"
ENVIRONMENT_COLUMN = "environment"
MAX_LAGGED_NODES = 2_000
MAX_NODES = 10_000
MAX_VALUES = 500_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A table and the truth behind it. Matrices run from row to column.

    Attributes:
        data: One column a variable. With interventions, a last column `targets` names the
            variables that were set in each row, for `fit(data, targets="targets")`.
        dag: The true graph, as 0 and 1. With lags, it has the nodes `x1[t-1]` and so on too.
        coefficients: The regression coefficient of each edge, and 0 elsewhere.
        variances: The noise variance of each variable.
        changed: With environments, 1 where one changes a variable's equation, and else 0.
    """

    data: pd.DataFrame
    dag: pd.DataFrame
    coefficients: pd.DataFrame
    variances: pd.Series
    changed: pd.DataFrame | None = None

    def __repr__(self) -> str:
        edges, nodes = self.dag.to_numpy().sum(), len(self.variances)
        return f"Simulation({len(self.data)} rows, {nodes} variables, {edges} edges)"

    def save(self, directory: FilePath, *, overwrite: bool = False) -> Path:
        """Write data.csv, true_dag.csv, true_coefficients.csv and true_variances.csv."""
        tables = {
            "data.csv": self.data,
            "true_dag.csv": self.dag,
            "true_coefficients.csv": self.coefficients,
            "true_variances.csv": self.variances,
        }
        if self.changed is not None:
            tables["true_changed.csv"] = self.changed
        # A stored run may share the folder, since none of its files has one of these names.
        folder = writable_folder(directory)
        found = [name for name in tables if (folder / name).exists()]
        if found and not overwrite:
            raise InputError(
                f"{folder} already holds {', '.join(found)}. Choose another folder, or replace "
                "the files with --overwrite (overwrite=True in Python)."
            )
        for name, table in tables.items():
            with atomic_path(folder / name) as path:
                table.to_csv(path, index=table is not self.data)
        return folder


def simulate(
    nodes: int,
    rows: int,
    *,
    graph: str | pd.DataFrame | np.ndarray = "random",
    edge_probability: float | None = None,
    width: int | None = None,
    attachments: int | None = None,
    coefficients: str | tuple[float, float] | None = None,
    noise: str | None = None,
    prior: str | None = None,
    shape: float | None = None,
    rate: float | None = None,
    interventions: int | Sequence[str] = 0,
    transform: str | None = None,
    lags: int = 0,
    series: int = 1,
    missing: float = 0.0,
    censored: float = 0.0,
    ordinal: int = 0,
    environments: int = 1,
    seed: int | None = None,
) -> Simulation:
    """Draw a DAG, its parameters and a table. The defaults are the paper's design.

    Args:
        nodes: The number of variables. They are named x1, x2, ..., in no causal order.
        rows: The number of observations.
        graph: "random", "hub", "band" or "scale-free", or your own DAG as a 0/1 matrix, which
            keeps its order and, if it is a frame, its names.
        edge_probability: For "random": the chance that a pair is joined. Default 3/(2q - 2).
        width: For "band": how many neighbours on each side a node is joined to. Default 1.
        attachments: For "scale-free": how many parents each new node picks. Default 1.
        coefficients: The range of absolute values: "paper" (1 to 2, the default), "strong"
            (0.5 to 1.5), "weak" (0.1 to 0.5), or a pair (low, high). Signs are random.
        noise: "equal" (variance 1, the default) or "unequal" (log-uniform from 1/4 to 4).
        prior: "ng" or "nig" draws coefficients and variances from that prior instead.
        shape: The prior's a. Default q.
        rate: The prior's u in U = uI. Default 1.
        interventions: A number of variables, picked at random and set one at a time, or a list
            of conditions such as ["x1", "x2+x5"]. The rows are shared evenly between observation
            and the conditions. A variable that is set is standard normal, whatever its parents.
        transform: "log" or "rank" skews the columns, so that the fit needs that transform.
        lags: Makes a stationary time series, in which each variable also follows its own last
            value and, on average, one other variable's at a lag of up to so many rows.
        series: The number of time series that share the rows. Several get a column `series`.
        missing: The chance that a cell is missing, whatever its value.
        censored: The share of each column that is reported only as below a limit, such as "<0.5".
        ordinal: How many variables, picked at random, are cut into 2 to 5 levels. Their columns
            have the type Int64.
        environments: The number of conditions that share the rows, in a column `environment`.
            Each but the first shifts one variable, and may raise its noise.
        seed: Makes the result repeatable. The graph and parameters do not depend on `rows`.

    Example:
        >>> import ngdag_jax as ngdag
        >>> truth = ngdag.simulate(5, 100, graph="band", seed=1)
        >>> truth.data.shape, int(truth.dag.sum().sum())
        ((100, 5), 4)
    """
    check_count("nodes", nodes, 2, MAX_NODES)
    check_count("rows", rows, 1)
    if int(rows) * int(nodes) > MAX_VALUES:
        raise InputError(
            f"{rows:,} rows of {nodes:,} variables exceed the limit of {MAX_VALUES:,} values "
            f"({8 * MAX_VALUES / 1e9:.0f} GB). Ask for fewer rows."
        )
    if seed is not None:
        check_count("seed", seed, 0)
    # Separate streams let a study vary one choice and hold the rest fixed.
    streams = np.random.default_rng(seed).spawn(7)
    graph_rng, parameter_rng, target_rng, row_rng, lag_rng, recording_rng, change_rng = streams
    check_count("lags", lags, 0, max(0, MAX_LAGGED_NODES // nodes - 1))
    check_count("series", series, 1, rows)
    check_count("ordinal", ordinal, 0, nodes)
    check_count("environments", environments, 1, rows)
    for name, share in (("missing", missing), ("censored", censored)):
        if not (is_number(share) and 0 <= share < 1):
            raise InputError(f"{name} must be a share from 0 to below 1, not {share!r}.")
    if transform is not None:
        check_choice("transform", transform, ("log", "rank"))
    if lags:
        _refuse_unused(
            "only without lags",
            interventions=interventions or None,
            environments=None if environments == 1 else environments,
        )
    else:
        _refuse_unused("only with lags", series=None if series == 1 else series)

    dag = _draw_graph(nodes, graph, edge_probability, width, attachments, graph_rng)
    names = [f"x{node + 1}" for node in range(nodes)]
    if isinstance(graph, pd.DataFrame):
        names = [str(name) for name in graph.columns]
    if prior is None:
        _refuse_unused("only with prior='ng' or 'nig'", shape=shape, rate=rate)
        weights, variances = _uniform_parameters(dag, coefficients, noise, parameter_rng)
    else:
        _refuse_unused("only without a prior", coefficients=coefficients, noise=noise)
        weights, variances = _prior_parameters(dag, prior, shape, rate, parameter_rng)
    labels, intervened = _assign_conditions(interventions, names, rows, target_rng)
    columns = {} if labels is None else {TARGETS_COLUMN: labels}
    intercepts, by_row, changed = None, variances, None
    if environments > 1:
        shifts, by_environment = equations.draw_changes(variances, environments, change_rng)
        conditions = pd.Index([f"e{k}" for k in range(environments)], name=ENVIRONMENT_COLUMN)
        # In turn, so that they are crossed with the interventions.
        which = np.arange(rows) % environments
        columns[ENVIRONMENT_COLUMN] = conditions.to_numpy()[which]
        intercepts, by_row = shifts[which].T, by_environment[which].T
        changed = pd.DataFrame((shifts != 0).astype(int), conditions, names)

    with np.errstate(over="ignore", invalid="ignore"):
        if lags:
            which = np.arange(rows) * series // rows
            columns |= {SERIES_COLUMN: which + 1} if series > 1 else {}
            lagged = lagged_coefficients(weights, lags, lag_rng)
            values = draw_series(weights, lagged, variances, which, row_rng)
            weights = np.pad(np.vstack([weights, lagged]), [(0, 0), (0, len(lagged))])
            dag = weights != 0
        else:
            values = equations.draw_rows(
                weights, by_row, rows, row_rng, intercepts=intercepts, intervened=intervened
            )
    if not np.isfinite(values).all():
        raise InputError(
            "The values overflow along the graph's longest paths. Use a sparser graph or "
            "smaller coefficients."
        )
    if taken := [name for name in columns if name in names]:
        raise InputError(f"The name {taken[0]!r} is kept for a column of labels. Rename it.")
    data = recording.recorded(
        pd.DataFrame(values, columns=names), transform, missing, censored, ordinal, recording_rng
    )
    every = names + lagged_names(names, lags)
    return Simulation(
        data=data.assign(**columns),
        dag=pd.DataFrame(dag.astype(int), index=every, columns=every),
        coefficients=pd.DataFrame(weights, index=every, columns=every),
        variances=pd.Series(variances, index=names, name="variance"),
        changed=changed,
    )


def _refuse_unused(when: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"The option {name} applies {when}. Leave it out, or change that.")


def _draw_graph(
    nodes: int,
    graph: Any,
    edge_probability: float | None,
    width: int | None,
    attachments: int | None,
    rng: np.random.Generator,
) -> np.ndarray:
    family = graph if isinstance(graph, str) else None
    if family is not None:
        check_choice("graph", family, graphs.FAMILIES)
    if family != "random":
        _refuse_unused("only to graph='random'", edge_probability=edge_probability)
    if family != "band":
        _refuse_unused("only to graph='band'", width=width)
    if family != "scale-free":
        _refuse_unused("only to graph='scale-free'", attachments=attachments)

    if family is None:
        dag = dag_matrix("graph", graph)
        if len(dag) != nodes:
            raise InputError(f"graph has {len(dag)} variables, but nodes is {nodes}.")
        return dag
    if family == "random":
        if edge_probability is not None and not (
            is_number(edge_probability) and 0 <= edge_probability <= 1
        ):
            raise InputError(f"edge_probability must be from 0 to 1, not {edge_probability!r}.")
        dag = graphs.random_dag(nodes, edge_probability, rng)
    elif family == "hub":
        dag = graphs.hub_dag(nodes)
    elif family == "band":
        width = 1 if width is None else width
        check_count("width", width, 1)
        dag = graphs.band_dag(nodes, width)
    else:
        attachments = 1 if attachments is None else attachments
        check_count("attachments", attachments, 1)
        dag = graphs.scale_free_dag(nodes, attachments, rng)
    return graphs.shuffled(dag, rng)


def _uniform_parameters(
    dag: np.ndarray, sizes: Any, noise: str | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    sizes = "paper" if sizes is None else sizes
    if isinstance(sizes, str):
        check_choice("coefficients", sizes, equations.COEFFICIENT_RANGES)
        sizes = equations.COEFFICIENT_RANGES[sizes]
    is_pair = isinstance(sizes, tuple | list) and len(sizes) == 2 and all(map(is_number, sizes))
    if not (is_pair and 0 <= sizes[0] <= sizes[1] and sizes[1] > 0):
        raise InputError(
            "coefficients must be paper, strong, weak, or a pair (low, high) of absolute values "
            f"with 0 <= low <= high and high > 0, not {sizes!r}."
        )
    if noise is not None:
        check_choice("noise", noise, ("equal", "unequal"))
    weights = equations.uniform_coefficients(dag, sizes[0], sizes[1], rng)
    if noise == "unequal":
        return weights, equations.unequal_variances(len(dag), rng)
    return weights, np.ones(len(dag))


def _prior_parameters(
    dag: np.ndarray, prior: str, shape: float | None, rate: float | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    check_choice("prior", prior, ("ng", "nig"))
    shape = len(dag) if shape is None else shape
    rate = 1.0 if rate is None else rate
    if not (is_number(shape) and shape > len(dag) - 1):
        raise InputError(f"shape must be a number above q - 1 = {len(dag) - 1}, not {shape!r}.")
    if not (is_number(rate) and rate > 0):
        raise InputError(f"rate must be a positive number, not {rate!r}.")
    return equations.prior_parameters(dag, prior, shape, rate, rng)


def _assign_conditions(
    interventions: Any, names: list[str], rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Each row's label, and the (rows, q) mask of the values that are set."""
    if isinstance(interventions, str):
        interventions = [interventions]
    if isinstance(interventions, Sequence):
        conditions = [str(condition).split("+") for condition in interventions]
    else:
        check_count("interventions", interventions, 0, len(names))
        chosen = np.sort(rng.choice(len(names), interventions, replace=False))
        conditions = [[names[node]] for node in chosen]
    if not conditions:
        return None, None
    unknown = [name for condition in conditions for name in condition if name not in names]
    if unknown:
        raise InputError(
            f"interventions names {unknown[0]!r}, which is not a variable. The variables run "
            f"from {names[0]} to {names[-1]}; join those that are set together with +."
        )
    if TARGETS_COLUMN in names:
        raise InputError(f"The name {TARGETS_COLUMN!r} is kept for the interventions. Rename it.")
    conditions.insert(0, [])
    if rows < len(conditions):
        raise InputError(
            f"Observation and {len(conditions) - 1} interventions need at least "
            f"{len(conditions)} rows, not {rows}."
        )
    condition_of_row = np.arange(rows) * len(conditions) // rows
    labels = np.array(["+".join(condition) for condition in conditions])
    masks = np.array([np.isin(names, condition) for condition in conditions])
    return labels[condition_of_row], masks[condition_of_row]
