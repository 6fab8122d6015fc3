"""Counting a replicate's graphs, and deciding when it stops."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend.arrays import when
from ngdag_jax.backend.indexing import row, with_row
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES
from ngdag_jax.diagnostics.convergence import STUCK_RHAT, harmless_error, stated_errors
from ngdag_jax.diagnostics.estimators import mean_error, split_rhat
from ngdag_jax.mcmc.bulk.state import COUNTS_PER_CHUNK, DenseMeans, Task
from ngdag_jax.mcmc.driver.job import SLOW_PATIENCE, is_only_slow, next_check
from ngdag_jax.mcmc.kernel.chunk import ChunkResult

MEASURED_PER_NODE = 3  # edges, those on which the chains' means differ most
LARGEST_BATCH = 2**15  # a merge of two such would wrap the 16-bit counts


class Check(NamedTuple):
    passed: jax.Array
    is_stuck: jax.Array
    next_check: jax.Array


def with_chunk(means: DenseMeans, result: ChunkResult) -> DenseMeans:
    """As `BatchMeans.add` and `thin`."""
    batch, kept = means.counted // means.batch_size, means.counted // means.keep_every
    counts = row(means.batches, batch) + result.counts.reshape(means.batches.shape[1:])

    def appended(held: jax.Array, new: jax.Array) -> jax.Array:
        """Those that did not fall due lie past the end, and are written over."""
        return lax.dynamic_update_slice_in_dim(held, new[:COUNTS_PER_CHUNK], kept, 0)

    means = means._replace(
        counted=means.counted + COUNTS_PER_CHUNK,
        batches=with_row(means.batches, batch, counts),
        draws=appended(means.draws, result.draws),
        log_posterior=appended(means.log_posterior, result.log_posterior),
        tried=means.tried + result.tried.sum(axis=1),
        accepted=means.accepted + result.accepted.sum(axis=1),
    )
    means = when(means.counted == MAX_BATCHES * means.batch_size, _merged, means)
    most_kept = len(means.draws) - COUNTS_PER_CHUNK
    return when(means.counted // means.keep_every > most_kept, _thinned, means)


def _merged(means: DenseMeans) -> DenseMeans:
    merged = means.batches[0::2] + means.batches[1::2]
    batches = jnp.concatenate([merged, jnp.zeros_like(merged)])
    return means._replace(batches=batches, batch_size=2 * means.batch_size)


def _thinned(means: DenseMeans) -> DenseMeans:
    odd = np.minimum(2 * np.arange(len(means.draws)) + 1, len(means.draws) - 1)
    draws, log_posterior = means.draws[odd], means.log_posterior[odd]
    return means._replace(draws=draws, log_posterior=log_posterior, keep_every=2 * means.keep_every)


def check(device: str, task: Task, means: DenseMeans) -> Check:
    """The stopping rule on the edges that vary most. The host then applies all of it, once."""
    chains, batches = means.batches.shape[2], means.counted // means.batch_size
    # XLA vectorises a chain of additions, and not a sum over the first axis.
    shares = reduce(jnp.add, means.batches.astype(jnp.int32)) / means.counted
    spread = shares.std(axis=1, ddof=1) / chains**0.5
    _, chosen = lax.top_k(spread.astype(jnp.float32), MEASURED_PER_NODE * means.draws.shape[1])
    by_chain, spread = shares[chosen].T, spread[chosen]

    series = means.batches[:, chosen].transpose(1, 2, 0) / means.batch_size
    chain, batch = jnp.divmod(jnp.arange(chains * MAX_BATCHES), batches)
    end_to_end = series[:, None, chain.clip(max=chains - 1), batch]
    rhat, error = split_rhat(series, batches), mean_error(end_to_end, chains * batches)
    mcse = jnp.where(error > 0, error, spread)
    harmless = harmless_error(task.tolerance, chains)
    stated, disagrees, _ = stated_errors(by_chain, spread, chains, rhat, mcse, harmless)

    agree, excess = ~disagrees.any(), mcse.max() / task.tolerance
    worst = jnp.nanmax(jnp.where(disagrees, rhat, 1.0), initial=1.0)
    patience = task.patience * jnp.where(is_only_slow(worst, excess), SLOW_PATIENCE, 1)
    return Check(
        passed=agree & (stated.max() <= task.tolerance),
        is_stuck=(worst > STUCK_RHAT) & (means.counted * task.thin >= patience),
        next_check=next_check(means.counted, excess, agree, worst, device),
    )
