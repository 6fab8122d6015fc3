"""A run in ArviZ's containers."""

from typing import Any

import numpy as np
import xarray as xr

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import WORD_BITS, edge_counts, unpack
from ngdag_jax.core.run import Run
from ngdag_jax.diagnostics.arviz_import import import_arviz

# ArviZ's plots give each edge a panel, and are crowded with more than eight in all.
_MOST_UNSURE_EDGES = 6
_PLAUSIBLE = 0.05
_MOST_DAG_BYTES = 2 * 2**30


def to_arviz(run: Run, *, parameters: bool = False) -> Any:
    """An `InferenceData` on ArviZ 0.23, or a `DataTree` on 1.x, with a `posterior` group.

    It has `n_edges`, `log_posterior`, and `edge_present` for the 6 edges that are least sure.
    `parameters` adds `variances`, and `coefficients` for each edge of probability 0.05 or more.
    """
    posterior = scalar_traces(run)
    probability = run.edge_probabilities
    doubt = (probability * (1 - probability)).ravel()
    edges = np.divmod(np.argsort(-doubt, kind="stable")[:_MOST_UNSURE_EDGES], run.problem.nodes)
    posterior.update(_varying(run, "edge_present", "unsure_edge", edges, _presence(run, *edges)))
    if parameters:
        posterior.update(_parameters(run))

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})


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


def scalar_traces(run: Run) -> xr.Dataset:
    """The edge count and the log posterior of each kept DAG."""
    chains, draws = run.log_posterior.shape
    return xr.Dataset(
        {
            "n_edges": (("chain", "draw"), edge_counts(run.parents)),
            "log_posterior": (("chain", "draw"), run.log_posterior),
        },
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
        attrs={"inference_library": "ngdag-jax"},
    )


def _presence(run: Run, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    word, bit = np.divmod(sources, WORD_BITS)
    return (run.parents[:, :, targets, word] >> bit.astype(np.uint64) & 1).astype(np.int64)


def _varying(
    run: Run, name: str, dimension: str, edges: tuple[np.ndarray, ...], values: np.ndarray
) -> xr.Dataset:
    """(chain, draw, edge) values without the constant edges, on which ArviZ divides by zero."""
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not varies.any():
        return xr.Dataset()
    names = run.problem.names
    labels = [f"{names[source]} → {names[target]}" for source, target in zip(*edges, strict=True)]
    # Matplotlib would read what lies between two dollar signs as a formula, and may fail on it.
    labels = [label.replace("$", r"\$") if label.count("$") > 1 else label for label in labels]
    return xr.Dataset(
        {name: (("chain", "draw", dimension), values[..., varies])},
        coords={dimension: np.array(labels, object)[varies]},
    )


def _parameters(run: Run) -> xr.Dataset:
    # Imported here, so that loading a stored run does not import JAX.
    from ngdag_jax.posterior.parameters.draws import check_request
    from ngdag_jax.posterior.parameters.weighted_dags import weighted_batches

    (chains, draws), nodes = run.log_posterior.shape, run.problem.nodes
    edges = np.nonzero(run.edge_probabilities >= _PLAUSIBLE)
    count = len(edges[0])
    check_request(chains, draws, nodes + count)
    column = np.full((nodes, nodes), -1)
    column[edges] = np.arange(count)
    variances, coefficients = np.empty((chains * draws, nodes)), np.zeros((chains * draws, count))
    for part, dags in weighted_batches(run, np.arange(nodes), np.arange(chains * draws)):
        variances[part] = dags.variances
        place = column[dags.source, dags.target]
        listed = place >= 0
        coefficients[part][dags.dag[listed], place[listed]] = dags.coefficient[listed]
    dataset = _varying(
        run, "coefficients", "edge", edges, coefficients.reshape(chains, draws, count)
    )
    dataset["variances"] = ("chain", "draw", "node"), variances.reshape(chains, draws, nodes)
    return dataset.assign_coords(node=np.array(run.problem.names, object))
