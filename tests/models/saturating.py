"""A whole node model in one file. Each parent acts through tanh, so its scores need the rows."""

import numpy as np
from scipy.special import gammaln

from ngdag_jax.core.scales import node_rows
from ngdag_jax.models.mechanism import GaussianNoise
from ngdag_jax.models.node_model import NodeModel

NAME = f"{__name__}:Saturating"
# The noise variance D is InvGamma(SHAPE, SCALE), and the intercept and each weight are N(0, D).
SHAPE, SCALE = 2.0, 1.0


def features(parents):
    return np.concatenate([np.ones((*parents.shape[:-1], 1)), np.tanh(2 * parents)], axis=-1)


class Curve(GaussianNoise):
    def __init__(self, parents, values):
        design, rows = features(parents), len(values)
        self.covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
        self.mean = self.covariance @ design.T @ values
        self.shape = SHAPE + rows / 2
        self.scale = SCALE + values @ (values - design @ self.mean) / 2
        self.log_marginal = (
            (np.linalg.slogdet(self.covariance)[1] - rows * np.log(2 * np.pi)) / 2
            + (SHAPE * np.log(SCALE) - gammaln(SHAPE))
            - (self.shape * np.log(self.scale) - gammaln(self.shape))
        )

    def draw(self, count, random):
        deviation = np.sqrt(self.scale / random.gamma(self.shape, size=count))
        noise = random.multivariate_normal(0 * self.mean, self.covariance, count)
        return self.mean + deviation[:, None] * noise, deviation

    def moments(self, parameters, parents, rows):
        weights, deviation = parameters
        return (features(parents) @ weights[..., None])[..., 0], deviation[:, None]


class Saturating(NodeModel):
    def log_marginals(self, node, parents):
        return np.array([self.mechanism(node, np.flatnonzero(own)).log_marginal for own in parents])

    def mechanism(self, node, parents):
        values, _ = node_rows(self.problem, self.problem.dataset, node)
        return Curve(values[:, parents], values[:, node])
