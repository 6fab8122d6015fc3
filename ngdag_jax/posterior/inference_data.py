"""A run in ArviZ's containers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import WORD_BITS, edge_counts, unpack
from ngdag_jax.core.run import Run
from ngdag_jax.diagnostics.arviz_import import import_arviz
from ngdag_jax.posterior.tables import worst_edges

# ArviZ's plots give each edge a panel, and are crowded with more than eight in all.
_MOST_UNSURE_EDGES = 6
_PLAUSIBLE = 0.05
_MOST_DAG_BYTES = 2 * 2**30
# ArviZ 1 refuses more than 40 panels: these many coefficients and variances, and the eight above.
_MOST_PLOTTED = 16
_PLOTTED_CHAINS = 4
_PLOTTED_DRAWS = 240  # in all; more would merge into a solid block
_TIE_BREAK = 1e-6
_FEWEST_DRAWS = 4
_NEGLIGIBLE_CORRELATION = 0.02
_MOST_VALUES = 2**25  # in a group that has a value for each row and draw
_FEWEST_FOR_LOO = 400
_PASSES = 8  # over cells that are simulated, whose noise would count as that of the parameters


def to_arviz(
    run: Run,
    parameters: bool = False,
    log_likelihood: bool = False,
    predictive: bool = False,
    rows: Dataset | None = None,
    for_plots: bool = False,
) -> Any:
    """An `InferenceData` on ArviZ 0.23, or a `DataTree` on 1.x. See `Posterior.to_arviz`."""
    posterior = traces(run, run.problem.names)

    # The kept DAG behind each (chain, draw).
    numbers: np.ndarray = np.arange(run.log_posterior.size).reshape(run.log_posterior.shape)
    if for_plots:
        lag, draws = _independent_spacing(posterior), numbers.shape[1]
        stride = max(lag, min(numbers.size // _PLOTTED_DRAWS, draws // _FEWEST_DRAWS))
        # Each stretch ends a whole lag before the next begins.
        numbers = numbers[:, : draws - (stride - lag) : stride]
        if "edge_present" in posterior:
            shares = _shares(posterior["edge_present"], stride - lag + 1)
            posterior["edge_present"] = abs(_untied(shares))
        for name in ("n_edges", "log_posterior"):
            posterior[name] = _untied(posterior[name])
        chains = min(_PLOTTED_CHAINS, len(numbers))
        numbers = numbers.ravel()[: numbers.size // chains * chains].reshape(chains, -1)
    if log_likelihood and rows is not None:
        _check_size(len(rows.values))
        numbers = numbers[:, _affordable(numbers, len(rows.values))]
    chain, draw = (
        xr.DataArray(each, dims=("c", "d")) for each in np.divmod(numbers, posterior.sizes["draw"])
    )
    posterior = posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
    posterior = posterior.rename(c="chain", d="draw").assign_coords(_coordinates(numbers))
    if parameters:
        posterior.update(_parameters(run, numbers, _MOST_PLOTTED if for_plots else None))

    groups = {"posterior": posterior}
    if rows is not None:
        groups |= _row_groups(run, rows, numbers, log_likelihood, predictive)
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=posterior.attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=posterior.attrs), **groups})


def kept_dags(run: Run) -> xr.DataArray:
    (chains, draws), names = run.log_posterior.shape, np.array(run.problem.names, object)
    if (size := chains * draws * len(names) ** 2) > _MOST_DAG_BYTES:
        raise InputError(
            f"{chains * draws:,} DAGs on {len(names):,} variables need {size / 2**30:,.1f} GiB as "
            f"booleans, and the limit is {_MOST_DAG_BYTES // 2**30} GiB. Fit again with fewer "
            "draws, or use `parameters(draws=..., nodes=...)`, whose zeros are the absent edges."
        )
    axes = {"chain": np.arange(chains), "draw": np.arange(draws), "source": names, "target": names}
    return xr.DataArray(unpack(run.parents), axes, tuple(axes), name="dags")


def traces(run: Run, names: Sequence[str]) -> xr.Dataset:
    """Each kept DAG's edge count, log posterior and worst edges, with the verdict."""
    posterior = xr.Dataset(
        {
            "n_edges": (("chain", "draw"), edge_counts(run.parents)),
            "log_posterior": (("chain", "draw"), run.log_posterior),
        },
        coords=_coordinates(run.log_posterior),
        attrs={
            "inference_library": "ngdag-jax",
            "converged": int(run.converged),  # NetCDF has no booleans
            "verdict": run.diagnostics.verdict,
        },
    )
    edges = tuple(worst_edges(run)[:, :_MOST_UNSURE_EDGES])
    posterior.update(_varying(names, "edge_present", "unsure_edge", edges, _presence(run, *edges)))
    return posterior


def _presence(run: Run, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    word, bit = np.divmod(sources, WORD_BITS)
    return (run.parents[:, :, targets, word] >> bit.astype(np.uint64) & 1).astype(np.int64)


def _varying(
    names: Sequence[str],
    name: str,
    dimension: str,
    edges: tuple[np.ndarray, ...],
    values: np.ndarray,
) -> xr.Dataset:
    """(chain, draw, edge) values without the constant edges, on which ArviZ divides by zero."""
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not varies.any():
        return xr.Dataset()
    labels = [f"{names[source]} → {names[target]}" for source, target in zip(*edges, strict=True)]
    return xr.Dataset(
        {name: (("chain", "draw", dimension), values[..., varies])},
        coords={dimension: np.array(list(map(_drawable, labels)), object)[varies]},
    )


def _drawable(label: str) -> str:
    # Matplotlib would read what lies between two dollar signs as a formula, and may fail on it.
    return label.replace("$", r"\$") if label.count("$") > 1 else label


def _coordinates(draws: np.ndarray) -> dict[str, np.ndarray]:
    return {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}


def _independent_spacing(posterior: xr.Dataset) -> int:
    """The lag at which no variable is correlated, since ArviZ's rank test assumes as much."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    series = np.dstack([each.to_numpy().reshape(chains, draws, -1) for each in posterior.values()])
    series = series - series.mean(axis=1, keepdims=True)
    least = max(_NEGLIGIBLE_CORRELATION, 2 / np.sqrt(chains * draws))
    limit, lag = least * np.square(series).mean(axis=(0, 1)), 1
    while lag < draws // _FEWEST_DRAWS:
        if ((series[:, lag:] * series[:, :-lag]).mean(axis=(0, 1)) <= limit).all():
            break
        lag += 1
    return lag


def _shares(present: xr.DataArray, length: int) -> xr.DataArray:
    """The mean over `length` draws from each on, since zeros and ones trace a solid block."""
    means = sliding_window_view(present.to_numpy(), length, axis=1).mean(axis=-1)
    means = np.pad(means, [(0, 0), (0, length - 1), (0, 0)], constant_values=np.nan)
    return present.copy(data=means)


def _untied(values: xr.DataArray) -> xr.DataArray:
    """ArviZ gives ties one rank, or ranks them by position. That alarms, or fails if all tie."""
    return values - _TIE_BREAK * np.random.default_rng(0).random(values.shape)


def _affordable(numbers: np.ndarray, values_per_draw: int) -> np.ndarray:
    """Evenly spaced positions in each chain, as many as fit in a group."""
    chains, draws = numbers.shape
    count = np.clip(_MOST_VALUES // (chains * values_per_draw), 1, draws)
    return np.arange(count) * draws // count


def _check_size(rows: int) -> None:
    if rows * _FEWEST_FOR_LOO > _MOST_VALUES:
        raise InputError(
            f"The likelihood of {rows:,} rows in each draw is too large to hold: the limit is "
            f"{_MOST_VALUES // _FEWEST_FOR_LOO:,} rows. `compare` gives a leave-one-out score for "
            "a table of any length."
        )


def _parameters(run: Run, numbers: np.ndarray, most: int | None) -> xr.Dataset:
    """Of the plausible edges and every variable, or else of the `most` best supported of each."""
    # Imported here, so that loading a stored run does not import JAX.
    from ngdag_jax.posterior.equations.routes import kept_equations
    from ngdag_jax.posterior.parameters.draws import check_request

    (chains, draws), nodes, probability = numbers.shape, run.problem.nodes, run.edge_probabilities
    listed = np.flatnonzero(probability >= _PLAUSIBLE)
    listed = np.sort(listed[np.argsort(-probability.ravel()[listed], kind="stable")[:most]])
    edges, count = np.divmod(listed, nodes), len(listed)
    parents = probability.sum(axis=0)[: run.problem.variables]
    shown = np.sort(np.argsort(-parents, kind="stable")[:most])
    check_request(chains, draws, nodes + count)
    column = np.full((nodes, nodes), -1)
    column[edges] = np.arange(count)
    variances, coefficients = np.empty((numbers.size, nodes)), np.zeros((numbers.size, count))
    for part, equations in kept_equations(run, numbers.ravel()):
        dags = equations.lines()
        variances[part] = dags.variances
        place = column[dags.source, dags.target]
        kept = place >= 0
        coefficients[part][dags.dag[kept], place[kept]] = dags.coefficient[kept]
    dataset = _varying(
        run.problem.names, "coefficients", "edge", edges, coefficients.reshape(chains, draws, count)
    )
    dataset["variances"] = ("chain", "draw", "node"), variances[:, shown].reshape(chains, draws, -1)
    return dataset.assign_coords(node=np.array(run.problem.names, object)[shown])


def _row_groups(
    run: Run, rows: Dataset, numbers: np.ndarray, log_likelihood: bool, predictive: bool
) -> dict[str, xr.Dataset]:
    from ngdag_jax.posterior.equations.routes import kept_equations
    from ngdag_jax.posterior.prediction.density import log_likelihoods
    from ngdag_jax.posterior.prediction.filtering import conditioned

    names, row = _variable_names(run), {"row": np.arange(len(rows.values))}
    # Both tables keep any transform, and show an ordinal variable by its levels.
    shown = replace(rows, columns=tuple(replace(own, transform=None) for own in rows.columns))
    observed = {name: ("row", own) for name, own in zip(names, shown.numbers().T, strict=True)}
    groups = {"observed_data": xr.Dataset(observed, row).copy(deep=True)}
    dimensions, coordinates = ("chain", "draw", "row"), _coordinates(numbers) | row
    if log_likelihood:
        passes = (
            _PASSES if rows.bounded().any() or np.isnan(rows.values[rows.intervened]).any() else 1
        )
        parts = kept_equations(run, numbers.ravel(), width=passes * len(rows.values) // 8)
        values = np.vstack([log_likelihoods(each, rows, passes) for _, each in parts])
        values = values.reshape(*numbers.shape, -1)
        groups["log_likelihood"] = xr.Dataset({"rows": (dimensions, values)}, coordinates)
    if predictive:
        # A plot needs far fewer draws than cross-validation does, and each is q times the size.
        draws = _affordable(numbers, rows.values.size)
        numbers = numbers[: max(1, _MOST_VALUES // rows.values.size), draws]
        values, nodes = np.empty((numbers.size, *rows.values.shape)), np.arange(len(names))
        for part, equations in kept_equations(run, numbers.ravel()):
            for block, found in conditioned(equations, rows, nodes, ignored=nodes):
                values[part, block] = found.values
        values = values.reshape(*numbers.shape, *rows.values.shape)
        groups["posterior_predictive"] = xr.Dataset(
            {
                name: (dimensions, shown.columns[node].to_numbers(values[..., node]))
                for node, name in enumerate(names)
            },
            coordinates | {"chain": np.arange(len(numbers)), "draw": draws},
        )
    return groups


def _variable_names(run: Run) -> list[str]:
    """The names as a DataTree allows them: no slash, and none that a dimension has."""
    taken = ["chain", "draw", "row", "sample"]
    for name in run.problem.names:
        label = _drawable(name).replace("/", "∕")
        while label in taken:
            label += "_"
        taken.append(label)
    return taken[4:]
