"""Counting a replicate's graphs, and deciding when it stops."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend.indexing import row, with_row
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES
from ngdag_jax.diagnostics.convergence import STUCK_RHAT, harmless_error, stated_errors
from ngdag_jax.diagnostics.estimators import mean_error, split_rhat
from ngdag_jax.mcmc.bulk.state import COUNTS_PER_CHUNK, Tally, Task, when
from ngdag_jax.mcmc.driver.job import FROZEN_RHAT, RUNGS, next_check
from ngdag_jax.mcmc.kernel.chunk import ChunkResult

MEASURED_PER_NODE = 3  # edges, those on which the chains' means differ most
LARGEST_BATCH = 2**15  # a merge of two such would wrap the 16-bit counts


class Check(NamedTuple):
    passed: jax.Array
    is_stuck: jax.Array
    next_check: jax.Array


def with_chunk(tally: Tally, result: ChunkResult) -> Tally:
    """As `BatchMeans.add` and `thin`."""
    batch, kept = tally.counted // tally.batch_size, tally.counted // tally.keep_every
    counts = row(tally.batches, batch) + result.counts.reshape(tally.batches.shape[1:])

    def appended(held: jax.Array, new: jax.Array) -> jax.Array:
        """Those that did not fall due lie past the end, and are written over."""
        return lax.dynamic_update_slice_in_dim(held, new[:COUNTS_PER_CHUNK], kept, 0)

    tally = tally._replace(
        counted=tally.counted + COUNTS_PER_CHUNK,
        batches=with_row(tally.batches, batch, counts),
        draws=appended(tally.draws, result.draws),
        log_posterior=appended(tally.log_posterior, result.log_posterior),
        tried=tally.tried + result.tried.sum(axis=1),
        accepted=tally.accepted + result.accepted.sum(axis=1),
    )
    tally = when(tally.counted == MAX_BATCHES * tally.batch_size, _merged, tally)
    most_kept = len(tally.draws) - COUNTS_PER_CHUNK
    return when(tally.counted // tally.keep_every > most_kept, _thinned, tally)


def _merged(tally: Tally) -> Tally:
    merged = tally.batches[0::2] + tally.batches[1::2]
    batches = jnp.concatenate([merged, jnp.zeros_like(merged)])
    return tally._replace(batches=batches, batch_size=2 * tally.batch_size)


def _thinned(tally: Tally) -> Tally:
    odd = np.minimum(2 * np.arange(len(tally.draws)) + 1, len(tally.draws) - 1)
    draws, log_posterior = tally.draws[odd], tally.log_posterior[odd]
    return tally._replace(draws=draws, log_posterior=log_posterior, keep_every=2 * tally.keep_every)


def check(device: str, task: Task, tally: Tally) -> Check:
    """The stopping rule on the edges that vary most. The host then applies all of it, once."""
    chains, batches = tally.batches.shape[2], tally.counted // tally.batch_size
    # XLA vectorises a chain of additions, and not a sum over the first axis.
    means = reduce(jnp.add, tally.batches.astype(jnp.int32)) / tally.counted
    spread = means.std(axis=1, ddof=1) / chains**0.5
    _, chosen = lax.top_k(spread.astype(jnp.float32), MEASURED_PER_NODE * len(task.free))
    by_chain, spread = means[chosen].T, spread[chosen]

    series = tally.batches[:, chosen].transpose(1, 2, 0) / tally.batch_size
    chain, batch = jnp.divmod(jnp.arange(chains * MAX_BATCHES), batches)
    end_to_end = series[:, None, chain.clip(max=chains - 1), batch]
    rhat, error = split_rhat(series, batches), mean_error(end_to_end, chains * batches)
    mcse = jnp.where(error > 0, error, spread)
    harmless = harmless_error(task.tolerance, chains)
    stated, disagrees, _ = stated_errors(by_chain, spread, chains, rhat, mcse, harmless)

    agree, excess = ~disagrees.any(), mcse.max() / task.tolerance
    worst = jnp.nanmax(jnp.where(disagrees, rhat, 1.0), initial=1.0)
    patience = task.patience * jnp.where((worst < FROZEN_RHAT) | (excess < 1), RUNGS[0], 1)
    return Check(
        passed=agree & (stated.max() <= task.tolerance),
        is_stuck=(worst > STUCK_RHAT) & (tally.counted * task.thin >= patience),
        next_check=next_check(tally.counted, excess, agree, worst, device),
    )
