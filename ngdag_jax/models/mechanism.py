"""One node's equation given its parents: what effects, prediction and checks are made of."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ngdag_jax.core.dataset import Dataset


class Mechanism(ABC):
    """A node is a function of its parents, its parameters and one standard normal noise.

    Values are on the model's scale, as `core.scales` gives them. `parents` is (draw or 1, row, k),
    `values` and `noise` are (draw or 1, row), and results are (draw, row). `rows` says what else
    is known of each row, such as its condition; its own values are not to be read.
    """

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Any:
        """Posterior draws of the parameters: an array or a tuple of arrays, with draws first."""

    @abstractmethod
    def log_density(
        self, parameters: Any, parents: np.ndarray, values: np.ndarray, rows: Dataset
    ) -> np.ndarray: ...

    @abstractmethod
    def simulate(
        self, parameters: Any, parents: np.ndarray, noise: np.ndarray, rows: Dataset
    ) -> np.ndarray:
        """The node's values, which rise with the noise."""

    @abstractmethod
    def residuals(
        self, parameters: Any, parents: np.ndarray, values: np.ndarray, rows: Dataset
    ) -> np.ndarray:
        """The noise from which `simulate` gives these values."""


class GaussianNoise(Mechanism):
    """A mechanism that adds Gaussian noise to a mean. It needs only `draw` and `moments`."""

    @abstractmethod
    def moments(
        self, parameters: Any, parents: np.ndarray, rows: Dataset
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (draw, row) mean, and the (draw, row or 1) standard deviation of the noise."""

    def log_density(
        self, parameters: Any, parents: np.ndarray, values: np.ndarray, rows: Dataset
    ) -> np.ndarray:
        mean, deviation = self.moments(parameters, parents, rows)
        return -np.square((values - mean) / deviation) / 2 - np.log(np.sqrt(2 * np.pi) * deviation)

    def simulate(
        self, parameters: Any, parents: np.ndarray, noise: np.ndarray, rows: Dataset
    ) -> np.ndarray:
        mean, deviation = self.moments(parameters, parents, rows)
        return mean + deviation * noise

    def residuals(
        self, parameters: Any, parents: np.ndarray, values: np.ndarray, rows: Dataset
    ) -> np.ndarray:
        mean, deviation = self.moments(parameters, parents, rows)
        return (values - mean) / deviation
