"""One node's equation given its parents: what effects, prediction and checks are made of."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ngdag_jax.core.dataset import Dataset


class Mechanism(ABC):
    """A node is a function of its parents, its parameters and one standard normal noise.

    Values are on the model's scale. `parents` is (draw or 1, row, k), and `rows` says what else
    is known of each row, such as its condition. Results are (draw, row).
    """

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> Any:
        """So many draws of the parameters from their posterior."""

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
