"""Linear Gaussian structural equations: their parameters, and rows drawn from them."""

import numpy as np

from ngdag_jax.simulation.checks import parents_first

# Ranges of a coefficient's absolute value.
COEFFICIENT_RANGES = {"paper": (1.0, 2.0), "strong": (0.5, 1.5), "weak": (0.1, 0.5)}
UNEQUAL_VARIANCES = (0.25, 4.0)


def uniform_coefficients(
    dag: np.ndarray, low: float, high: float, rng: np.random.Generator
) -> np.ndarray:
    """(source, target) coefficients of either sign, with sizes uniform from `low` to `high`."""
    edges = int(dag.sum())
    coefficients = np.zeros(dag.shape)
    coefficients[dag] = rng.uniform(low, high, edges) * rng.choice([-1.0, 1.0], edges)
    return coefficients


def unequal_variances(nodes: int, rng: np.random.Generator) -> np.ndarray:
    low, high = np.log(UNEQUAL_VARIANCES)
    return np.exp(rng.uniform(low, high, nodes))


def prior_parameters(
    dag: np.ndarray, prior: str, shape: float, rate: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and variances from the model's prior given `dag`, with U = rate × I."""
    gamma = rng.standard_gamma((shape + dag.sum(axis=0) - len(dag) + 1) / 2)
    variances = gamma / (rate / 2) if prior == "ng" else (rate / 2) / gamma
    coefficients = np.where(dag, rng.standard_normal(dag.shape) * np.sqrt(variances / rate), 0.0)
    return coefficients, variances


def draw_rows(
    coefficients: np.ndarray,
    variances: np.ndarray,
    rows: int,
    rng: np.random.Generator,
    *,
    intercepts: np.ndarray | None = None,
    intervened: np.ndarray | None = None,
) -> np.ndarray:
    """(rows, q) draws. Where `intervened` (rows, q) holds, a node is standard normal instead.

    `variances` and `intercepts` are (q,), or (q, rows).
    """
    values = rng.standard_normal((len(variances), rows))
    for node in parents_first(coefficients != 0):
        parents = np.flatnonzero(coefficients[:, node])
        natural = coefficients[parents, node] @ values[parents]
        natural += np.sqrt(variances[node]) * values[node]
        if intercepts is not None:
            natural += intercepts[node]
        if intervened is not None:
            natural = np.where(intervened[:, node], values[node], natural)
        values[node] = natural
    return values.T


def draw_changes(
    variances: np.ndarray, environments: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(environment, q) intercepts and variances. Each environment but the first changes one node.

    Its mean moves by 1 to 2 standard deviations of its noise, and with probability one half its
    noise variance grows 2 to 4 times as well.
    """
    count, nodes = environments - 1, len(variances)
    changed = np.arange(1, environments), np.resize(rng.permutation(nodes), count)
    shifts, factors = np.zeros((environments, nodes)), np.ones((environments, nodes))
    shifts[changed] = rng.uniform(1, 2, count) * rng.choice([-1.0, 1.0], count)
    factors[changed] = np.where(rng.random(count) < 0.5, rng.uniform(2, 4, count), 1.0)
    return shifts * np.sqrt(variances), factors * variances
