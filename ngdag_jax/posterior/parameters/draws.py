"""Draws of the coefficients and noise variances, and of the matrices that they imply."""

import numpy as np
import xarray as xr
from scipy import sparse

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import Names
from ngdag_jax.posterior.equations.routes import is_linear, kept_equations
from ngdag_jax.posterior.parameters.weighted_dags import WeightedDags, path_sums
from ngdag_jax.posterior.selection import Draws, draw_positions, node_positions
from ngdag_jax.posterior.units import unit_sentence

LARGEST_REQUEST_BYTES = 2 * 2**30

_DIMENSIONS = {
    "coefficients": ("source", "target"),
    "variances": ("node",),
    "covariance": ("row", "column"),
    "precision": ("row", "column"),
}


def parameter_draws(
    run: Run,
    *,
    draws: Draws | None = None,
    nodes: Names | None = None,
    covariance: bool = False,
    precision: bool = False,
) -> xr.Dataset:
    """One draw of the parameters for each kept DAG, in each column's unit.

    `nodes` keeps the equations of those nodes (every source, these targets) and their block of
    the covariance and precision. A selection holds the same numbers as that part of the whole.
    """
    names, everything = run.problem.names, np.arange(run.problem.nodes)
    chains, kept = run.log_posterior.shape
    positions = draw_positions(kept, draws)
    with_equations = names[: run.problem.variables]
    chosen = np.arange(len(with_equations))
    if nodes is not None:
        chosen = node_positions(with_equations, nodes, "nodes")
    if run.problem.lags and (covariance or precision):
        raise InputError(
            "A fit with --lags takes the lagged values as given, so it has no covariance or "
            "precision matrix. Leave out covariance and precision."
        )
    if not is_linear(run.problem) and (covariance or precision):
        raise InputError(
            "The coefficients of curved equations are mean slopes, which imply no covariance or "
            "precision matrix. Leave out covariance and precision."
        )
    numbers = (np.arange(chains)[:, None] * kept + positions).ravel()

    matrices = {"covariance": _covariance} if covariance else {}
    matrices |= {"precision": _precision} if precision else {}
    shapes = {"coefficients": (len(names), len(chosen)), "variances": (len(chosen),)}
    shapes |= dict.fromkeys(matrices, (len(chosen), len(chosen)))
    check_request(chains, len(positions), sum(int(np.prod(shape)) for shape in shapes.values()))

    values = {name: np.zeros((len(numbers), *shape)) for name, shape in shapes.items()}
    column = np.full(len(names), -1)
    column[chosen] = np.arange(len(chosen))
    # A block of either matrix depends on the equations of other nodes too.
    drawn, width = (everything, len(chosen)) if matrices else (chosen, 1)
    for part, equations in kept_equations(run, numbers, drawn, width):
        dags = equations.lines()
        edge = column[dags.target] >= 0
        place = dags.dag[edge], dags.source[edge], column[dags.target[edge]]
        values["coefficients"][part][place] = dags.coefficient[edge]
        values["variances"][part] = dags.variances[:, chosen] if matrices else dags.variances
        for name, matrix in matrices.items():
            values[name][part] = matrix(dags, chosen)

    labels = np.array(names, object)
    coords = {axis: labels[chosen] for name in values for axis in _DIMENSIONS[name]}
    return xr.Dataset(
        {
            name: (("chain", "draw", *_DIMENSIONS[name]), array.reshape(chains, -1, *shapes[name]))
            for name, array in values.items()
        },
        coords={"chain": np.arange(chains), "draw": positions} | coords | {"source": labels},
        attrs={"units": unit_sentence(run.problem)},
    )


def check_request(chains: int, draws: int, values_per_draw: int) -> None:
    """Refuse to build more floats than the limit allows, and say what would fit."""
    draw_bytes = 8 * chains * values_per_draw
    if draws * draw_bytes <= LARGEST_REQUEST_BYTES:
        return
    fitting = LARGEST_REQUEST_BYTES // draw_bytes
    fewer_draws = f" or fewer draws per chain (draws={fitting} fits)" if fitting else ""
    raise InputError(
        f"These parameter draws need {draws * draw_bytes / 2**30:,.1f} GiB ({chains} chains × "
        f"{draws:,} draws × {values_per_draw:,} values), and the limit is "
        f"{LARGEST_REQUEST_BYTES / 2**30:g} GiB. Ask `parameters` for fewer variables "
        f"(nodes=[...]){fewer_draws}."
    )


def _covariance(dags: WeightedDags, chosen: np.ndarray) -> np.ndarray:
    """A block of (I - B)⁻ᵀ D (I - B)⁻¹, where B holds the coefficients."""
    nodes = dags.variances.shape[1]
    backwards = dags.links(dags.coefficient, nodes).T.tocsr()
    loadings = path_sums(backwards, dags.rows(chosen, nodes))
    return _products(loadings, np.sqrt(dags.variances), len(chosen))


def _precision(dags: WeightedDags, chosen: np.ndarray) -> np.ndarray:
    """A block of (I - B) D⁻¹ (I - B)ᵀ."""
    nodes = dags.variances.shape[1]
    factor = sparse.eye_array(dags.variances.size) - dags.links(dags.coefficient, nodes)
    loadings = factor.tocsr()[dags.rows(chosen, nodes)]
    return _products(loadings, 1 / np.sqrt(dags.variances), len(chosen))


def _products(loadings: sparse.csr_array, scale: np.ndarray, count: int) -> np.ndarray:
    """(dag, count, count) F Fᵀ, where F is a DAG's `count` rows of `loadings` times its `scale`."""
    dags, nodes = scale.shape
    entries = loadings.tocoo()
    factor = np.zeros((dags * count, nodes))
    factor[entries.row, entries.col % nodes] = entries.data * scale.ravel()[entries.col]
    blocks = factor.reshape(dags, count, nodes)
    return blocks @ blocks.mT
