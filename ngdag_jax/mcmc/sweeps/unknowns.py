"""What a kind of unknown must supply, and what is remembered of its draws."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.by_chain import ReplicaStatistics
from ngdag_jax.scoring.family_posterior import Members

STEPS_PER_NODE = 8
RHAT_LIMIT = 1.1
HARMLESS_ERROR = 0.005  # of a mean, in the scaled data's units or as a probability


class Unknowns(Protocol):
    """A state is a (chain, unknown) array, which is replaced and never changed."""

    noun: str
    draw_floats: int  # about what one kept draw costs in memory
    table_floats: int  # and what one chain's sweep works on
    steps_per_node: int  # of the kernel, between two sweeps

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray: ...

    def sufficient(self, state: np.ndarray) -> np.ndarray:
        """(chain, ...) all that a graph's score and its parameters depend on. Kept as a draw."""

    def statistics(self, problem: Problem, sufficient: np.ndarray) -> ReplicaStatistics: ...

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        sufficient: np.ndarray,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        """A new state, by a kernel that keeps its posterior given each chain's graph."""

    def common_gram(self, problem: Problem, sufficient: np.ndarray) -> np.ndarray:
        """Statistics for all chains alike, from which the warm-up learns the rate and proposals."""

    def watched(self, state: np.ndarray) -> np.ndarray:
        """(chain, unknown) numbers on which the chains must agree."""

    def reported(self, state: np.ndarray) -> np.ndarray:
        """(chain, m) numbers whose posterior means are a result."""

    def averaged(self, problem: Problem, totals: "Totals", counted: int) -> Problem:
        """With the statistics and centres of its table averaged over a sample's completions."""

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        """Fields of the `Run`, from the means of `reported` and the (chain, draw, ...) draws."""


@dataclass
class Totals:
    """Sums over the counted graphs of one sample."""

    watched: Any = 0.0  # (chain, unknown), as is the next
    squares: Any = 0.0
    reported: Any = 0.0  # (m,) averaged over the chains
    draws: dict[int, np.ndarray] = field(default_factory=dict)  # by the graph's count

    def add(self, unknowns: Unknowns, state: np.ndarray, draw: np.ndarray, counts: range) -> None:
        """For the graphs with these counts, which were drawn given the (chain, unknown) state."""
        watched, times = unknowns.watched(state), len(counts)
        self.watched = self.watched + times * watched
        self.squares = self.squares + times * watched**2
        self.reported = self.reported + times * unknowns.reported(state).mean(axis=0)
        self.draws |= dict.fromkeys(counts, draw)

    def thin(self, keep_every: int) -> None:
        self.draws = {count: own for count, own in self.draws.items() if count % keep_every == 0}

    def kept(self) -> np.ndarray:
        return np.stack(list(self.draws.values()), axis=1)

    def mixing(self, counted: int) -> tuple[dict[str, float], int]:
        """The worst R-hat, ESS and MCSE, and on how many unknowns the chains disagree."""
        if np.ndim(self.watched) == 0 or len(self.watched) < 2 or counted < 2:
            return dict.fromkeys(("rhat", "ess", "mcse"), np.nan), 0
        means = self.watched / counted
        within = np.maximum(self.squares / counted - means * means, 0).mean(axis=0)
        between = means.var(axis=0, ddof=1)
        error = np.sqrt(between / len(means))
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat, ess = np.sqrt(1 + between / within), (within + between) / error**2
        worst = {"rhat": np.fmax.reduce(rhat), "ess": np.fmin.reduce(ess), "mcse": error.max()}
        disputed = (rhat > RHAT_LIMIT) & (error > HARMLESS_ERROR)
        return {name: float(value) for name, value in worst.items()}, int(disputed.sum())
