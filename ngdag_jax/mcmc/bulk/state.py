"""All that a device holds of one replicate."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.mcmc.adaptation.schedule import ANNEALED_STAGES, COLD_STAGES, MAP_SEARCH
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.mcmc.kernel.state import Chains
from ngdag_jax.mcmc.kernel.stepping import Keys
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.rescaling import Rate

# The stages are those of the warm-up, then the sampling, then those of the MAP search.
SAMPLING = ANNEALED_STAGES + COLD_STAGES
FINISHED = SAMPLING + 1 + len(MAP_SEARCH)
COUNTS_PER_CHUNK = 16  # while sampling. A stage of the warm-up has as many

Tree = TypeVar("Tree")


class Stages(NamedTuple):
    start: Annotated[Any, "int64", "stages"]  # a step number
    steps: Annotated[Any, "int64", "stages"]  # of one chunk
    inverse_temperature: Annotated[Any, "float64", "stages"]
    edge_penalty: Annotated[Any, "float64", "stages"]
    crosses_over: Annotated[Any, "bool", "stages"]


class Task(NamedTuple):
    """What never changes."""

    nodes: Annotated[Any, "int32", ""]
    free: Annotated[Any, "bool", "Q Q"]  # target by source
    keys: Keys
    stages: Stages
    shares: Annotated[Any, "int64", "moves"]
    thin: Annotated[Any, "int64", ""]
    tolerance: Annotated[Any, "float64", ""]
    patience: Annotated[Any, "int64", ""]  # steps of sampling, before which no restart is made


class Adapted(NamedTuple):
    """What the warm-up learns."""

    terms: ScoreTerms
    rate: Rate | None  # None if it is fixed
    tables: Tables
    edge_frequencies: Annotated[Any, "float64", "Q Q"]
    inclusion: Annotated[Any, "float64", "Q Q"]


class Tally(NamedTuple):
    """`BatchMeans`, for every pair of nodes."""

    counted: Annotated[Any, "int64", ""]
    batch_size: Annotated[Any, "int64", ""]
    keep_every: Annotated[Any, "int64", ""]
    next_check: Annotated[Any, "int64", ""]
    batches: Annotated[Any, "uint16", "MAX_BATCHES Q*Q chains"]
    draws: Annotated[Any, "uint64", "most_kept+COUNTS_PER_CHUNK Q words chains"]
    log_posterior: Annotated[Any, "float64", "most_kept+COUNTS_PER_CHUNK chains"]
    tried: Annotated[Any, "int64", "moves"]
    accepted: Annotated[Any, "int64", "moves"]


class Peak(NamedTuple):
    graph: Annotated[Any, "uint64", "Q words"]
    log_posterior: Annotated[Any, "float64", ""]


class Replicate(NamedTuple):
    task: Task
    stage: Annotated[Any, "int64", ""]
    needs_host: Annotated[Any, "bool", ""]
    chains: Chains
    adapted: Adapted
    tally: Tally
    climbers: Chains  # the copies that search for the best graph
    peak: Peak

    @property
    def is_leaving(self) -> Any:
        return self.needs_host | (self.stage == FINISHED)


def when(condition: jax.Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """A loop of one turn or none.

    Unlike `lax.cond` it copies nothing, and under `vmap` it is skipped if no member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, state),
    )[1]
