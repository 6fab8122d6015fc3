"""One variable, given the other observed cells of each row."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, roots_hermitenorm, softmax

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import find_name
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.posterior.equations.routes import prediction_equations
from ngdag_jax.posterior.parameters.intervals import interval_tail, lower_quantile
from ngdag_jax.posterior.prediction.filtering import conditioned

_FEWEST_EFFECTIVE_DRAWS = 100
_QUADRATURE_POINTS = 12


def predict(run: Run, rows: Dataset, target: str, level: float) -> pd.DataFrame:
    """The mean and central interval of a mixture of the draws' conditional laws."""
    tail, names = interval_tail(level), run.problem.names
    node = np.array([names.index(find_name(target, names, "target"))])
    column = rows.columns[node[0]]
    labels = ["mean", "lower", "upper", *(f"probability_{cell_text(k)}" for k in column.levels)]
    summary, tempered = np.empty((len(labels), len(rows.values))), 0
    for block, found in conditioned(prediction_equations(run), rows, node, ignored=node):
        weight, power = _weights(found.log_density)
        tempered += int((power < 1).sum())
        mixture = weight, found.mean, found.deviation
        summary[1:3, block] = column.to_numbers(_interval(*mixture, tail))
        if column.levels:
            summary[3:, block] = _level_probabilities(column, *mixture)
            summary[0, block] = column.level_numbers @ summary[3:, block]
        else:
            summary[0, block] = _mean(column, *mixture)
    table = pd.DataFrame(summary.T, index=rows.index, columns=labels)
    if any(isinstance(level, str) for level in column.levels):
        for label in labels[:3]:
            codes = np.rint(table[label]).astype(int)
            table[label] = pd.Categorical.from_codes(codes, pd.Index(column.levels), True)
    table.attrs["tempered_rows"] = tempered
    return table


def _interval(
    weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray, tail: float
) -> np.ndarray:
    if not deviation.any():
        return np.quantile(mean, [tail, 1 - tail], axis=0, weights=weight, method="inverted_cdf")
    owner, centre = np.tile(np.arange(weight.shape[1]), len(weight)), (weight * mean).sum(axis=0)
    ends = [
        sign
        * lower_quantile(
            owner, weight.ravel(), sign * (mean - centre).ravel(), deviation.ravel(), tail
        )
        for sign in (1, -1)
    ]
    return centre + ends


def _mean(
    column: Column, weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    points, masses = roots_hermitenorm(_QUADRATURE_POINTS if column.transform else 1)
    means = [(weight * column.to_numbers(mean + deviation * z)).sum(axis=0) for z in points]
    return np.average(means, axis=0, weights=masses)


def _level_probabilities(
    column: Column, weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    with np.errstate(divide="ignore"):
        below = [(weight * ndtr((end - mean) / deviation)).sum(axis=0) for end in column.thresholds]
    return np.diff(below, axis=0, prepend=0, append=1).clip(0)


def _weights(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How well each draw explains each row's observed cells, by Bayes's rule.

    A very wide or far-off row would rest on a few draws, so its weights are raised to a power
    below 1, which is returned too.
    """
    power = np.ones(log_density.shape[1])
    log_density = log_density.clip(-1e100)  # an impossible row is tempered too
    weight = softmax(log_density, axis=0)
    while (few := np.square(weight).sum(axis=0) > 1 / _FEWEST_EFFECTIVE_DRAWS).any():
        power[few] /= 2
        weight[:, few] = softmax(power[few] * log_density[:, few], axis=0)
    return weight, power
