"""The end of a warm-up's stage, as in `Warmup.end_stage`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr

from ngdag_jax.mcmc.adaptation.crossover import Modes, PartSums, borrow
from ngdag_jax.mcmc.adaptation.proposal_weights import limited, move_tables
from ngdag_jax.mcmc.adaptation.warmup import FAMILIES_FOR_RATE, HOTTEST_FOR_RATE, memory_after
from ngdag_jax.mcmc.bulk.graphs import ancestors, packed, score_graphs, unpacked
from ngdag_jax.mcmc.bulk.jumps import learn_jumps
from ngdag_jax.mcmc.bulk.state import COUNTS_PER_CHUNK, Adapted, Task, when
from ngdag_jax.mcmc.kernel.chunk import ChunkResult
from ngdag_jax.mcmc.kernel.move import EdgeStatistics
from ngdag_jax.mcmc.kernel.randomness import DeviceRandom, mixed
from ngdag_jax.mcmc.kernel.state import Chains
from ngdag_jax.scoring.empirical_bayes import LOG_STEP, em_step
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.rescaling import Rate, rescaled


def end_stage(
    device: str, task: Task, stage: jax.Array, adapted: Adapted, result: ChunkResult
) -> tuple[Adapted, Chains]:
    terms, rate, tables = adapted[:3]
    graphs, scores = result.chains.parents.transpose(2, 0, 1), result.chains.scores.T
    beta, size = task.stages.inverse_temperature[stage], graphs.shape[1]

    def random(use: int) -> DeviceRandom:
        return DeviceRandom(mixed(task.keys.batch ^ (2 * stage + use).astype(jnp.uint64)))

    if rate is not None:
        terms, rate, scores = when(
            beta >= HOTTEST_FOR_RATE,
            lambda before: _with_better_rate(device, *before[:2], result),
            (terms, rate, scores),
        )
    seen = result.counts.transpose(2, 0, 1) + unpacked(graphs, size)
    frequencies = seen.astype(jnp.float32) / (COUNTS_PER_CHUNK + 1)
    modes = Modes(graphs, scores, jnp.zeros_like(scores))
    jumps = when(
        beta == 1,
        lambda known: learn_jumps(device, terms, modes, frequencies, known, random(0)),
        tables["jump"].jumps,
    )

    memory, chain = memory_after(stage, beta), stage % len(graphs)
    coming = task.stages.inverse_temperature[stage + 1], task.stages.edge_penalty[stage + 1]
    inclusion = inclusion_probabilities(device, terms, graphs[chain], *coming)
    inclusion = memory * adapted.inclusion + (1 - memory) * limited(inclusion * task.free)
    recent = memory * adapted.edge_frequencies + (1 - memory) * frequencies.mean(axis=0)
    statistics = EdgeStatistics(
        task.nodes, recent, inclusion, task.free, tables["jump"]._replace(jumps=jumps)
    )
    tables = move_tables("fast", statistics, random(1))

    modes = when(task.stages.crosses_over[stage], lambda own: cross_over(own, frequencies), modes)
    chains = Chains(modes.graphs.transpose(1, 2, 0), modes.scores.T)
    return Adapted(terms, rate, tables, recent, inclusion), chains


def _with_better_rate(
    device: str, terms: ScoreTerms, rate: Rate, result: ChunkResult
) -> tuple[ScoreTerms, Rate, jax.Array]:
    """One EM step from the stage's draws, and the chains' scores after it."""
    size, words, chains = result.chains.parents.shape
    count = min(COUNTS_PER_CHUNK, 1 + FAMILIES_FOR_RATE // (size * chains))
    some = COUNTS_PER_CHUNK - 1 - np.arange(count) * COUNTS_PER_CHUNK // count
    graphs = result.draws[some].transpose(0, 3, 1, 2).reshape(-1, size, words)
    is_observed = terms.local.statistics.half_rows[:, None] > 0
    edges = (lax.population_count(graphs) * is_observed).sum() / len(graphs)
    nudged = score_graphs(device, rescaled(terms, rate, rate.value * np.exp(LOG_STEP)), graphs)
    rise = nudged.sum(axis=1).mean() - result.log_posterior[some].mean()
    value = em_step(rate.value, rate.exponents[0] + rate.exponents[1] * edges, rise)
    unit = 10 ** (jnp.floor(jnp.log10(value.clip(*rate.bounds))) - 2)  # as in `reportable`
    value = (jnp.round(value / unit) * unit).clip(*rate.bounds)
    terms = rescaled(terms, rate, value)
    scores = score_graphs(device, terms, result.chains.parents.transpose(2, 0, 1))
    return terms, rate._replace(value=value), scores


def inclusion_probabilities(
    device: str, terms: ScoreTerms, graph: jax.Array, beta: jax.Array, edge_penalty: jax.Array
) -> jax.Array:
    """(target, source): how likely each absent edge is to join one packed graph."""
    size = len(graph)
    additions = packed(jnp.eye(size + 1, size, dtype=bool))  # the last adds nothing
    scores = score_graphs(device, terms, graph | additions[:, None])
    chances = jax.nn.sigmoid(beta * (scores[:-1] - scores[-1]).T - edge_penalty)
    is_barred = unpacked(graph, size) | unpacked(ancestors(graph[None])[0], size).T
    return jnp.where(is_barred, 0.0, chances)


def cross_over(modes: Modes, frequencies: jax.Array) -> Modes:
    """Rounds of borrowing at doubling distances within each island, and last from its best."""
    half, chain = len(frequencies) // 2, jnp.arange(len(frequencies))
    first, rounds = chain // half * half, half.bit_length()

    def borrow_once(number: jax.Array, modes: Modes) -> Modes:
        best = modes.scores.sum(axis=1).reshape(2, half).argmax(axis=1).repeat(half)
        donor = first + jnp.where(number < rounds - 1, (chain + (1 << number)) % half, best)
        return borrow(modes, modes.take(donor), sums_by_part)

    entropies = (entr(frequencies) + entr((1 - frequencies).clip(0))).sum(axis=2, dtype=float)
    return lax.fori_loop(0, rounds, borrow_once, modes._replace(entropies=entropies))


def sums_by_part(graphs: jax.Array) -> PartSums:
    above = unpacked(ancestors(graphs), graphs.shape[1])
    return lambda by_family: jnp.where(above & above.mT, by_family[:, None], 0.0).sum(axis=2)
