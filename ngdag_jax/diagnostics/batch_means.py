"""What is remembered of the sampling steps, in memory that does not grow with their number."""

from dataclasses import dataclass, replace

import numpy as np

from ngdag_jax.core.packing import word_count

MAX_BATCHES = 32


@dataclass
class BatchMeans:
    """Edge counts in batches, and evenly thinned graphs. Each is halved when it fills up."""

    nodes: int
    counted: int  # graphs per chain
    batch_size: int
    keep_every: int  # counted graphs between kept ones
    edges: np.ndarray  # (m,) sorted target * nodes + source of the edges ever seen
    batches: np.ndarray  # (MAX_BATCHES, chain, m) counts
    draws: list[np.ndarray]  # parts of (chain, draw, target, words)
    log_posterior: list[np.ndarray]  # parts of (chain, draw)
    tried: np.ndarray  # (moves,) proposals that applied
    accepted: np.ndarray  # (moves,)

    @classmethod
    def empty(cls, nodes: int, chains: int, moves: int, batch_size: int) -> "BatchMeans":
        return cls(
            nodes=nodes,
            counted=0,
            batch_size=batch_size,
            keep_every=1,
            edges=np.zeros(0, np.int64),
            batches=np.zeros((MAX_BATCHES, chains, 0), np.min_scalar_type(batch_size)),
            draws=[np.zeros((chains, 0, nodes, word_count(nodes)), np.uint64)],
            log_posterior=[np.zeros((chains, 0))],
            tried=np.zeros(moves, np.int64),
            accepted=np.zeros(moves, np.int64),
        )

    @property
    def chains(self) -> int:
        return self.batches.shape[1]

    @property
    def full_batches(self) -> int:
        return self.counted // self.batch_size

    def kept(self) -> tuple[np.ndarray, np.ndarray]:
        """The kept graphs and their log posteriors, by chain and draw."""
        if len(self.draws) > 1:
            self.draws = [np.concatenate(self.draws, axis=1)]
            self.log_posterior = [np.concatenate(self.log_posterior, axis=1)]
        return self.draws[0], self.log_posterior[0]

    def chain_means(self) -> np.ndarray:
        """(chain, m): how often each chain held each of `edges`."""
        return self.batches.sum(axis=0, dtype=np.int64) / self.counted

    def skeleton(self) -> "BatchMeans":
        """The counts of adjacencies, each in the place of the edge from its higher node."""
        ends = np.sort(np.divmod(self.edges, self.nodes), axis=0)
        pairs, place = np.unique(ends[0] * self.nodes + ends[1], return_inverse=True)
        batches = np.zeros((*self.batches.shape[:2], len(pairs)), self.batches.dtype)
        is_lower = self.edges == pairs[place]
        for direction in (is_lower, ~is_lower):
            batches[..., place[direction]] += self.batches[..., direction]
        return replace(self, edges=pairs, batches=batches)

    def add(
        self, counted: int, counts: np.ndarray, draws: np.ndarray, log_posterior: np.ndarray
    ) -> None:
        """Add (chain, target, source) counts over graphs that all fall in the open batch."""
        counts = counts.reshape(self.chains, -1)
        seen = counts.max(axis=0) > 0
        seen[self.edges] = True
        edges = np.flatnonzero(seen)
        if len(edges) > len(self.edges):
            wider = np.zeros((MAX_BATCHES, self.chains, len(edges)), self.batches.dtype)
            used = self.full_batches + 1
            wider[:used, :, np.searchsorted(edges, self.edges)] = self.batches[:used]
            self.edges, self.batches = edges, wider
        self.batches[self.full_batches] += counts[:, edges].astype(self.batches.dtype)
        self.counted += counted
        if draws.shape[1]:
            self.draws.append(draws)
            self.log_posterior.append(log_posterior)
        if self.full_batches == MAX_BATCHES:
            self.batch_size *= 2
            merged = np.zeros(self.batches.shape, np.min_scalar_type(self.batch_size))
            merged[: MAX_BATCHES // 2] = self.batches[0::2]
            merged[: MAX_BATCHES // 2] += self.batches[1::2]
            self.batches = merged

    def thin(self, most_kept: int) -> None:
        """Drop every other kept graph while a chain has more than `most_kept`."""
        while self.counted // self.keep_every > most_kept:
            draws, log_posterior = self.kept()
            self.draws, self.log_posterior = (
                [draws[:, 1::2].copy()],
                [log_posterior[:, 1::2].copy()],
            )
            self.keep_every *= 2
