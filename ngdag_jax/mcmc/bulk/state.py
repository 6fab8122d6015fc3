"""All that a device holds of one replicate."""

from typing import Annotated, Any, NamedTuple

from ngdag_jax.mcmc.adaptation.schedule import ANNEALED_STAGES, COLD_STAGES, MAP_SEARCH, Stage
from ngdag_jax.mcmc.adaptation.stage import Proposals
from ngdag_jax.mcmc.kernel.state import Chains
from ngdag_jax.mcmc.kernel.stepping import Keys
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.rescaling import Rate

# The stages are those of the warm-up, then the sampling, then those of the MAP search.
SAMPLING = ANNEALED_STAGES + COLD_STAGES
FINISHED = SAMPLING + 1 + len(MAP_SEARCH)
COUNTS_PER_CHUNK = 16  # while sampling. A stage of the warm-up has as many


class Task(NamedTuple):
    """What never changes."""

    keys: Keys
    stages: Stage  # with an entry for each in every field
    starts: Annotated[Any, "int64", "stages"]  # step numbers
    shares: Annotated[Any, "int64", "moves"]
    thin: Annotated[Any, "int64", ""]
    tolerance: Annotated[Any, "float64", ""]
    patience: Annotated[Any, "int64", ""]  # steps of sampling, before which no restart is made


class Adapted(NamedTuple):
    """What the warm-up learns."""

    terms: ScoreTerms
    rate: Rate | None  # None if it is fixed
    proposals: Proposals


class DenseMeans(NamedTuple):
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
    means: DenseMeans
    searching: Chains  # the copies that search for the best graph
    peak: Peak

    @property
    def is_leaving(self) -> Any:
        return self.needs_host | (self.stage == FINISHED)
