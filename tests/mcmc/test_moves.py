"""Each move keeps the exact posterior, and would not without its proposal ratio.

Chains start from independent exact draws. Whatever sites they share, an invariant move leaves
them independent exact draws, so a plain chi-squared test applies.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.backend.xla import compile_program
from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.mcmc.adaptation.crossover import Modes
from ngdag_jax.mcmc.adaptation.mode_jumps import learn_jumps, no_jumps
from ngdag_jax.mcmc.adaptation.population import Population, by_replica
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.stage import Proposals
from ngdag_jax.mcmc.kernel.chunk import ChunkSchedule, advance
from ngdag_jax.mcmc.kernel.moves import MOVES, edge, paper, reshare, swap
from ngdag_jax.mcmc.kernel.stepping import MoveCycle
from ngdag_jax.scoring.family import score_graphs, score_terms
from tests.exact import all_dags, dag_probabilities, make_problem, weak_data

NODES, CHAINS, STEPS = 5, 16_384, 160
SIGNIFICANCE = 1e-4
NAMES = {sampler: [move.name for move in moves] for sampler, moves in MOVES.items()}
MIXES = {sampler: [move.share for move in moves] for sampler, moves in MOVES.items()}
SINGLE_MOVES = [(name, move.name) for name, moves in MOVES.items() for move in moves]


def plain(prior="ng"):
    return make_problem(weak_data(NODES, 15, seed=0), prior, rate=0.7, edge_prior=0.55)


def constrained():
    """Uneven edge priors, a ban, a required edge, a parent limit and an intervention."""
    data, problem = weak_data(NODES, 15, seed=0), plain()
    odds = problem.edge_log_odds + np.random.default_rng(1).normal(size=(NODES, NODES))
    odds[3, 1] = -np.inf
    required = np.zeros((NODES, NODES), bool)
    required[2, 4] = True
    return replace(
        problem,
        gram=np.stack([data.T @ data, data[:8].T @ data[:8]]),
        rows=np.array([15.0, 8.0]),
        group=np.array([0, 1, 0, 0, 0]),
        edge_log_odds=odds,
        required=required,
        max_parents=2,
    )


def exact_population(problem, random):
    dags = random.choice(all_dags(NODES), CHAINS, p=dag_probabilities(problem))
    graphs = pack(np.pad(dags, ((0, 0), (0, 16 - NODES), (0, 16 - NODES))))
    keys = random.integers(2**64, size=(1, CHAINS + 1), dtype=np.uint64)
    terms = score_terms(problem, 4)
    island = np.arange(CHAINS, dtype=np.int32) // (CHAINS // 2)
    unscored = Population(problem, terms, 0, keys, graphs, None, island)
    return unscored.with_graphs(graphs)


def lopsided_tables(problem, sampler, random):
    """Tables that owe nothing to the chains under test, and are far from uniform."""
    others = exact_population(problem, random)
    others = replace(others.with_graphs(others.graphs[:64]), island=np.arange(64) // 32)
    held = unpack(others.graphs).transpose(0, 2, 1).astype(float)
    modes = Modes(others.graphs, others.scores, None)
    jumps = learn_jumps("host", others.terms, modes, held, others.island, no_jumps(16, 1), random)
    edge_frequencies = random.random((NODES, NODES)) ** 3 * (1 - np.eye(NODES))
    proposals, seen = (
        Proposals.start(problem, sampler, random),
        np.pad(edge_frequencies, (0, 16 - NODES)),
    )
    tables = proposals.tables
    if sampler == "fast":
        tables = proposals.adapted(seen, 0 * seen, 0, random).tables | {"jump": jumps}
    return tables


def walk(problem, sampler, mix, steps=STEPS, empty_start=False, compile_with=None, add_ladder=None):
    random = np.random.default_rng(2)
    population = exact_population(problem, random)
    if add_ladder:
        population = replace(population, ladder=add_ladder(problem, population.graphs))
    if empty_start:
        population = population.with_graphs(0 * population.graphs)
    (batch,) = population.batches(Stage(0), lopsided_tables(problem, sampler, random))
    schedule = ChunkSchedule(*map(np.int64, (0, steps, steps, steps, steps, steps)), np.array(mix))
    arguments = jax.tree.map(lambda array: np.asarray(array)[None], (batch, schedule))
    program = compile_with(arguments) if compile_with else compiled(advance, arguments, (sampler,))
    with numerics():
        result = jax.tree.map(lambda array: np.asarray(array)[0], program(*arguments))
    assert not result.overflowed
    graphs = by_replica([result.chains.parents])
    scores = by_replica([result.chains.scores])
    np.testing.assert_allclose(scores, score_graphs(population.terms, graphs), atol=1e-9)
    return unpack(graphs)[:, :NODES, :NODES], (graphs != population.graphs).any(axis=(1, 2)).mean()


def p_value(problem, dags):
    """The least of three tests: whole graphs, edge counts and single edges."""
    code = (2 ** np.arange(NODES**2)).reshape(NODES, NODES)
    known = (all_dags(NODES) * code).sum(axis=(1, 2))
    order = np.argsort(known)
    drawn = (dags * code).sum(axis=(1, 2))
    which = order[np.searchsorted(known[order], drawn).clip(max=len(known) - 1)]
    chance = dag_probabilities(problem)
    assert (known[which] == drawn).all(), "a graph has a cycle"
    assert (chance[which] > 0).all(), "a graph breaks a constraint"

    def binned(label):
        expected = len(dags) * np.bincount(label, chance)
        observed = np.bincount(label[which], minlength=len(expected))
        # Rare labels are pooled, from the rarest up, so that a bin expects about 20 or more.
        rank = np.argsort(expected)
        start = (np.cumsum(expected[rank]) - expected[rank]) // 20
        pooled = np.unique(start, return_inverse=True)[1][np.argsort(rank)]
        return stats.chisquare(np.bincount(pooled, observed), np.bincount(pooled, expected)).pvalue

    exact = np.tensordot(chance, all_dags(NODES), axes=1)
    unsure = (exact > 1e-3) & (exact < 1 - 1e-3)
    z = (dags.mean(axis=0) - exact)[unsure] / np.sqrt((exact * (1 - exact))[unsure] / len(dags))
    by_edge = 2 * stats.norm.sf(np.abs(z).max()) * unsure.sum()
    return 3 * min(binned(np.arange(len(known))), binned(all_dags(NODES).sum(axis=(1, 2))), by_edge)


def only(sampler, move):
    return [int(name == move) for name in NAMES[sampler]]


@pytest.mark.parametrize("problem", [plain, constrained])
@pytest.mark.parametrize(("sampler", "move"), SINGLE_MOVES)
def test_a_move_keeps_the_posterior_and_does_move(problem, sampler, move):
    dags, share_moved = walk(problem(), sampler, only(sampler, move))
    assert share_moved > 0.5
    assert p_value(problem(), dags) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("prior", "sampler", "mix"),
    [
        ("ng", "fast", MIXES["fast"]),
        ("nig", "fast", MIXES["fast"]),
        ("ng", "fast", (1, 1, 0, 0)),
        ("ng", "fast", (1, 0, 1, 0)),
        ("ng", "fast", (1, 0, 0, 1)),
        ("ng", "paper", MIXES["paper"]),
    ],
)
def test_a_mixture_reaches_the_posterior_from_the_empty_graph(prior, sampler, mix):
    dags, _ = walk(plain(prior), sampler, mix, steps=640, empty_start=True)
    assert p_value(plain(prior), dags) > SIGNIFICANCE


@pytest.mark.slow
def test_the_kernel_stands_alone_and_steps_as_a_chunk_does():
    random = np.random.default_rng(2)
    population = exact_population(plain(), random)
    (batch,) = population.batches(Stage(0), lopsided_tables(plain(), "fast", random))

    def scan(batch):
        kernel = MoveCycle(MOVES["fast"], jnp.array(MIXES["fast"]), batch.target, batch.tables)
        start = kernel.init(batch.chains.parents)
        return jax.lax.scan(lambda state, _: (kernel.step(batch.keys, state), 0), start, length=40)

    with numerics():
        parents = np.asarray(jax.jit(scan)(batch)[0].chains.parents)
    expected, _ = walk(plain(), "fast", MIXES["fast"], steps=40)
    np.testing.assert_array_equal(unpack(by_replica([parents]))[:, :NODES, :NODES], expected)


def uncorrected_chances(first, second):
    total = 1 + jnp.exp(first) + jnp.exp(second) / 2
    return jnp.exp(first) / total, jnp.exp(second) / 2 / total


@pytest.mark.parametrize("sampler", MOVES)
@pytest.mark.slow
def test_the_test_fails_without_each_ratio(sampler, monkeypatch):
    monkeypatch.setattr(edge, "leaving_chances", uncorrected_chances)
    monkeypatch.setattr(swap, "proposal_ratio", lambda *_: 1.0)
    monkeypatch.setattr(reshare, "_chance_of", lambda *_: 1.0)
    monkeypatch.setattr(paper, "proposal_ratio", lambda *_: 1.0)
    programs = []

    def broken(arguments):
        with numerics():
            if not programs:
                programs.append(compile_program(partial(advance, sampler), arguments))
        return lambda *values: programs[0](*values)[0]

    for move in set(NAMES[sampler]) - {"jump"}:  # which is symmetric
        dags, _ = walk(plain(), sampler, only(sampler, move), compile_with=broken)
        assert p_value(plain(), dags) < SIGNIFICANCE, move


def test_the_papers_operators_are_exactly_those_that_leave_a_dag():
    dags = all_dags(4)
    known = {dag.tobytes() for dag in dags}
    expected = np.zeros((len(dags), 2, 4, 4), bool)
    for number, source, target in np.ndindex(len(dags), 4, 4):
        changed = dags[number].copy()
        changed[source, target] ^= True
        expected[number, 0, source, target] = changed.tobytes() in known
        if dags[number, source, target]:
            changed[target, source] = True
            expected[number, 1, source, target] = changed.tobytes() in known
    parents = pack(np.pad(dags, ((0, 0), (0, 66), (0, 66)))).transpose(1, 2, 0)
    with numerics():
        found = np.asarray(paper.valid_operators(parents, np.int32(4)))
    found = unpack(found.transpose(2, 0, 1).reshape(len(dags), 2, 70, 2))
    assert found.sum() == expected.sum()
    np.testing.assert_array_equal(found[..., :4, :4], expected)
