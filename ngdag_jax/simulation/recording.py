"""What a measurement does to Gaussian values."""

import numpy as np


def skewed(values: np.ndarray, transform: str, rng: np.random.Generator) -> np.ndarray:
    """Values that this transform makes Gaussian again, in standard units."""
    standard = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    if transform == "log":
        return np.exp(standard)
    return np.sinh(rng.uniform(1, 2, values.shape[1]) * standard + rng.normal(size=values.shape[1]))
