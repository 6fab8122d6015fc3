"""The score's terms at another rate u, where U = uI, computed on the device."""

from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.core.packing import pad, padded_nodes
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.priors.local_score import local_score_class


class Rate(NamedTuple):
    """A rate that is being learned."""

    value: Annotated[Any, "float64", ""]
    bounds: Annotated[Any, "float64", "2"]
    exponents: Annotated[Any, "float64", "2"]  # `rate_exponent` with no edge, and for each edge
    squares: Annotated[Any, "float64", "groups Q"]  # the diagonals of XᵀX

    @classmethod
    def of(cls, problem: Problem) -> "Rate":
        observed = np.count_nonzero(problem.rows[problem.group])
        exponent = local_score_class(problem).rate_exponent
        none, one = (exponent(problem, int(observed), edges) for edges in (0, 1))
        squares = np.diagonal(problem.gram, axis1=1, axis2=2)
        return cls(
            np.float64(problem.rate[0, 0]),
            np.array(problem.rate_bounds),
            np.array([none, one - none]),
            pad(squares, len(squares), padded_nodes(problem.nodes)),
        )


def can_rescale(problem: Problem) -> bool:
    """An inherited rule does not count, since the constants may differ from its owner's."""
    return "change_of_constants" in vars(local_score_class(problem))


def rescaled(terms: ScoreTerms, rate: Rate, value: jax.Array) -> ScoreTerms:
    """From the terms at `rate` to those at `value`."""
    statistics, node = terms.local.statistics, jnp.arange(terms.blank)
    ratio, growth = value / rate.value, (rate.squares + value) / (rate.squares + rate.value)
    own = growth[statistics.group, node]
    scale = jnp.pad(growth**-0.5, ((0, 0), (0, 1)))
    statistics = statistics._replace(
        posterior_rate=statistics.posterior_rate * scale[:, :, None] * scale[:, None, :],
        data_share=statistics.data_share / own,
        prior_share=statistics.prior_share * ratio / own,
        log_scale=statistics.log_scale + jnp.log(ratio * own),
    )
    by_parent = jnp.pad(jnp.log(ratio / growth)[statistics.group] / 2, ((0, 0), (0, 1)))
    counts = jnp.arange(terms.capacity + 1)
    by_count = terms.local.change_of_constants(counts, jnp.log(ratio), jnp.log(own)[:, None])
    return terms._replace(
        local=replace(terms.local, statistics=statistics),
        by_edge=terms.by_edge + by_parent,
        by_count=terms.by_count + jnp.where(statistics.half_rows[:, None] > 0, by_count, 0.0),
    )
