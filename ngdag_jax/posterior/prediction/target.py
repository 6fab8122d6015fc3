"""One variable, given the other observed cells of each row."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import find_name, quoted
from ngdag_jax.posterior.parameters.intervals import interval_tail, lower_quantile
from ngdag_jax.posterior.prediction.gaussians import conditioned

_FEWEST_EFFECTIVE_DRAWS = 100


def predict(run: Run, rows: Dataset, target: str, level: float) -> pd.DataFrame:
    """The mean and central interval of a mixture of the draws' conditional normals."""
    tail, names = interval_tail(level), run.problem.names
    node = names.index(find_name(target, names, "target"))
    if rows.intervened[:, node].any():
        raise InputError(
            f"{quoted(target)} is set in row {rows.intervened[:, node].argmax() + 1:,}, so there "
            "is nothing to predict. Take it out of do, or leave out the rows in which it was set."
        )
    summary, tempered = np.empty((3, len(rows.values))), 0
    for block, log_density, mean, deviation in conditioned(run, rows, node):
        weight, power = _weights(log_density)
        tempered += int((power < 1).sum())
        owner = np.tile(np.arange(len(block)), len(weight))
        centre = (weight * mean).sum(axis=0)
        offset, weight, deviation = (mean - centre).ravel(), weight.ravel(), deviation.ravel()
        summary[:, block] = (
            centre,
            centre + lower_quantile(owner, weight, offset, deviation, tail),
            centre - lower_quantile(owner, weight, -offset, deviation, tail),
        )
        if run.problem.settings.get("transform") == "log":
            summary[:, block] = np.exp(summary[:, block])
            summary[0, block] *= np.bincount(owner, weight * np.exp(offset + deviation**2 / 2))
    table = pd.DataFrame(summary.T, index=rows.index, columns=["mean", "lower", "upper"])
    table.attrs["tempered_rows"] = tempered
    return table


def _weights(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How well each draw explains each row's observed cells, by Bayes's rule.

    A very wide or far-off row would rest on a few draws, so its weights are raised to a power
    below 1, which is returned too.
    """
    power = np.ones(log_density.shape[1])
    weight = softmax(log_density, axis=0)
    while (few := np.square(weight).sum(axis=0) > 1 / _FEWEST_EFFECTIVE_DRAWS).any():
        power[few] /= 2
        weight[:, few] = softmax(power[few] * log_density[:, few], axis=0)
    return weight, power
