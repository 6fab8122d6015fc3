"""The sums of `layers` as matrix products, for tables that pruning leaves nearly whole.

Six nodes are low and the others high. A row holds the 64 sets that have the same high nodes. The
terms from one row to another are a product of two factors. That of the high nodes in the layer
depends on the set R alone, and that of the low nodes is a 64 by 64 matrix from R to S. So all the
layers from a row are one matrix product, in plain floats.

Floats suffice for the high nodes whose weights vary little along the row, which are called inner.
Each subset of the others, the outer nodes, gets a matrix of its own, scaled to its own target row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import Workers, slices
from ngdag_jax.core.packing import subset_totals
from ngdag_jax.exact.layers import TERMS, by_member, thread_sums
from ngdag_jax.exact.orders import Lattice, Steps
from ngdag_jax.scoring.extended import (
    BIAS,
    ZERO_EXPONENT,
    Extended,
    floor_exponent,
    power_of_two,
)
from ngdag_jax.scoring.subset_sums import FLOAT_RANGE, look_up, node_of, single_bits, without_bit

LOW_NODES = 6
MOST_INNER = 10
TILE = 64  # rows of one product; BLAS would start threads of its own on more
SAMPLED_SETS = 64
BELOW_ROUNDING = 1e-24  # even 2^q such probabilities together
# In terms of the plain sum: an entry of a product, one of a matrix, and a row's own work.
ENTRY_COST, MATRIX_COST, ROW_COST = 1.4, 0.6, 12_000


class Blocks(NamedTuple):
    """Rows and columns are bit masks over `high` and `low`."""

    low: np.ndarray  # nodes
    high: np.ndarray
    inner: np.ndarray  # (rows,) masks over `high`
    outer: np.ndarray

    def sets(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(row, column) as sets of nodes."""
        return subset_totals(1 << self.high)[rows, None] | subset_totals(1 << self.low)

    def cost(self, rows: np.ndarray | slice = slice(None)) -> float:
        inner, outer = (np.exp2(np.bitwise_count(m[rows]), dtype=float) for m in self[2:])
        width = 1 << len(self.low)
        return float((outer * width * (ENTRY_COST * inner + MATRIX_COST * width) + ROW_COST).sum())

    def levels(self) -> list[list[np.ndarray]]:
        """By size, batches of rows with equally many inner nodes, and so outer ones."""
        sizes, inner = np.bitwise_count(np.arange(len(self.inner))), np.bitwise_count(self.inner)
        levels: list[list[np.ndarray]] = [[] for _ in range(len(self.high) + 1)]
        for size, batches in enumerate(levels):
            for count in np.unique(inner[sizes == size]).tolist():
                rows = np.flatnonzero((sizes == size) & (inner == count))
                bits = len(self.high) - size - count + max(count, len(self.low)) + len(self.low)
                batches += [rows[part] for part in slices(len(rows), max(8, TERMS >> bits))]
        return levels


def usual_cost(nodes: int) -> float:
    """Of a pass by the cheaper method, when nothing is pruned and few nodes are outer."""
    return min(3.0**nodes, 0.15 * 3.0**nodes + (ROW_COST / 2**LOW_NODES + 100) * 2.0**nodes)


def plan_blocks(within: np.ndarray) -> Blocks:
    low = _low_nodes(within)
    high = np.setdiff1d(np.arange(len(within)), low)
    rows, bits = subset_totals(1 << high), 1 << np.arange(len(high))[:, None]
    is_free = np.arange(len(rows)) & bits == 0
    spans = np.where(is_free, _spans(within, high[:, None], rows, int((1 << low).sum())), np.inf)
    order = np.argsort(spans, axis=0, kind="stable")
    fits = np.take_along_axis(spans, order, axis=0).cumsum(axis=0) < FLOAT_RANGE
    inner = ((1 << order) * fits)[:MOST_INNER].sum(axis=0)
    return Blocks(low, high, inner, (bits * is_free).sum(axis=0) ^ inner)


def forward(lattice: Lattice, blocks: Blocks, workers: Workers) -> Extended:
    """Z(S) for every set."""
    exponent = floor_exponent(lattice.head)
    scales = _Scales.of(exponent[blocks.sets()])
    heads, partial = np.zeros(scales.powers.shape), thread_sums(scales.powers.shape, workers)

    def spread(task: tuple[np.ndarray, list[np.ndarray]]) -> None:
        total, batches = task
        for rows in batches:
            batch = _Batch(lattice.within, blocks, scales, rows)
            heads[rows] = own = _solve(batch.own_matrix(), partial[:, rows].sum(axis=0))
            # The empty layer lands on a row that has been read already.
            for part in batch.parts(-own):
                terms = (_tiled(part.left) @ part.matrix[:, :, None].mT).reshape(part.left.shape)
                terms *= part.factor
                for targets, values in zip(part.targets, terms, strict=True):
                    total[targets] += values
                workers.advance()
            workers.advance(blocks.cost(rows))

    workers.begin("summing over DAGs, forward", blocks.cost())
    for batches in blocks.levels():
        shares = [batches[first :: len(partial)] for first in range(len(partial))]
        workers.map(spread, zip(partial, filter(None, shares), strict=False))
    mantissa = np.empty(len(exponent))
    mantissa[blocks.sets()] = heads
    return Extended(mantissa, exponent)


def backward(
    lattice: Lattice, blocks: Blocks, heads: Extended, workers: Workers
) -> tuple[Extended, list[Steps]]:
    """As `layers.backward`. B(R) is held on the scale of Z / Z(R)."""
    sets = blocks.sets()
    scales, tails = _Scales.of(heads.exponent[sets]), np.zeros(sets.shape)
    probabilities = np.zeros(lattice.within.shape)
    is_member = np.arange(sets.shape[1]) >> np.arange(len(blocks.low))[:, None] & 1

    def gather(rows: np.ndarray) -> None:
        batch = _Batch(lattice.within, blocks, scales, rows)
        width = sets.shape[1]
        by_outer = np.empty((len(rows), 1 << len(batch.outer), width))
        by_inner = np.zeros((len(rows), 1 << len(batch.inner), width))
        by_low = np.zeros((len(rows), width, width))
        # The empty layer adds nothing, since the row's own B is still 0.
        for part in batch.parts(-np.ones((len(rows), width))):
            right = part.factor
            right *= tails.take(part.targets, axis=0, mode="wrap")
            terms = (_tiled(right) @ part.matrix[:, :, None]).reshape(right.shape)
            terms *= part.left
            by_outer[part.rows, part.outer] = terms.sum(axis=2)
            by_inner[part.rows] += terms.sum(axis=1)
            slopes = (_tiled(right).mT @ _tiled(part.left)).sum(axis=2)
            by_low[part.rows] += np.einsum("bosr,bosr->bsr", slopes, part.matrix)
            workers.advance()
        onward, matrix = by_outer.sum(axis=1), batch.own_matrix()
        onward[rows == len(sets) - 1, -1] = 1.0
        tails[rows] = own = _solve(matrix.mT, onward)
        by_low -= matrix * own[:, :, None]

        share = heads.mantissa[batch.sets] / heads.mantissa[-1]
        for nodes, values in ((batch.outer, by_outer), (batch.inner, by_inner)):
            for node, sums in zip(nodes, by_member(values.swapaxes(0, 1)), strict=True):
                probabilities[node, without_bit(batch.sets, node)] = sums * share
        by_node = (is_member.astype(float) @ by_low).swapaxes(0, 1) * share
        for node, holds, sums in zip(blocks.low, is_member == 1, by_node, strict=True):
            probabilities[node, without_bit(batch.sets[:, ~holds], node)] = sums[:, ~holds]
        workers.advance(blocks.cost(rows))

    workers.begin("summing over DAGs, backward", blocks.cost())
    for batches in reversed(blocks.levels()):
        workers.map(gather, batches)
    mantissa = np.empty(len(heads.exponent))
    mantissa[sets] = tails
    exponent = np.where(lattice.head > -np.inf, heads.exponent[-1] - heads.exponent, ZERO_EXPONENT)
    kept = [np.flatnonzero(np.abs(own) > BELOW_ROUNDING).astype(np.int32) for own in probabilities]
    return Extended(mantissa, exponent), list(map(Steps, kept, map(np.take, probabilities, kept)))


class _Scales(NamedTuple):
    """The power of two of each set. Both ways, a set that no order reaches makes a term 0."""

    powers: np.ndarray
    divisors: np.ndarray

    @classmethod
    def of(cls, powers: np.ndarray) -> "_Scales":
        return cls(powers, np.where(powers > ZERO_EXPONENT, powers, -ZERO_EXPONENT))


class _Part(NamedTuple):
    """Some layers from some rows. Arrays begin with (row, outer subset)."""

    rows: slice
    outer: slice
    targets: np.ndarray  # (inner subset,) the row that the layer leads to
    left: np.ndarray  # (inner subset, R) the high nodes' factor
    matrix: np.ndarray  # (S, R) the low nodes' factor
    factor: np.ndarray  # (inner subset, S) brings their product to the scale of the target


class _Batch:
    """Rows with equally many inner and outer nodes, which are (node, row, 1) arrays."""

    def __init__(
        self, within: np.ndarray, blocks: Blocks, scales: _Scales, rows: np.ndarray
    ) -> None:
        self._scales, self._rows, self.sets = scales, rows, blocks.sets(rows)
        inner_bits, outer_bits = single_bits(blocks.inner[rows]), single_bits(blocks.outer[rows])
        self.inner = blocks.high[node_of(inner_bits)][..., None]
        self.outer = blocks.high[node_of(outer_bits)][..., None]
        self._inner_rows = subset_totals(inner_bits).T
        self._outer_rows = subset_totals(outer_bits).T | rows[:, None]

        weights = Extended.from_log(look_up(within, self.inner, self.sets))
        top = weights.exponent[..., -1:]
        self._inner_factors = -weights.mantissa * power_of_two(weights.exponent - top + BIAS)
        self._inner_powers = subset_totals(top).swapaxes(0, 1)
        weights = Extended.from_log(look_up(within, self.outer, self.sets))
        self._outer = _products(Extended(-weights.mantissa, weights.exponent))
        self._outer.exponent[:] += scales.powers[rows, None] + BIAS

        low, columns = blocks.low[:, None, None], np.arange(self.sets.shape[1])
        is_placed = self.sets >> low & 1 == 1
        weights = Extended.from_log(np.where(is_placed, 0.0, look_up(within, low, self.sets)))
        signs = np.where(is_placed, 1.0, -1.0)
        self._low = _products(Extended(signs * weights.mantissa, weights.exponent))
        self._low.exponent[:] += np.where(columns & ~columns[:, None], ZERO_EXPONENT, 0)

    def own_matrix(self) -> np.ndarray:
        """(row, S, R) for the layers of low nodes alone, with zeros on the diagonal."""
        matrix = self._matrix(slice(None), slice(1))[:, 0]
        matrix.reshape(len(matrix), -1)[:, :: matrix.shape[1] + 1] = 0.0
        return matrix

    def parts(self, weights: np.ndarray) -> Iterator[_Part]:
        """Every layer from these rows, with (row, R) weights in the high nodes' factor."""
        count, width = self._outer_rows.shape[1], weights.shape[1]
        at_once = TERMS // (max(self._inner_rows.shape[1], width) * width)
        for rows in slices(len(weights), at_once // count):
            for outer in slices(count, at_once):
                bases = self._outer_rows[rows, outer]
                targets = bases[..., None] | self._inner_rows[rows, None]
                left = np.empty((*targets.shape, width))
                left[:, :, 0] = weights[rows, None] * self._outer.mantissa[rows, outer]
                for bit, factor in enumerate(self._inner_factors[:, rows, None, None]):
                    np.multiply(left[:, :, : 1 << bit], factor, out=left[:, :, 1 << bit : 2 << bit])
                powers = self._scales.divisors.take(targets, axis=0, mode="wrap")
                np.subtract(self._scales.powers[bases][:, :, None] + BIAS, powers, out=powers)
                powers += self._inner_powers[rows, None]
                matrix = self._matrix(rows, outer)
                yield _Part(rows, outer, targets, left, matrix, power_of_two(powers))

    def _matrix(self, rows: slice, outer: slice) -> np.ndarray:
        powers = self._low.exponent[rows, None] + self._outer.exponent[rows, outer, None]
        powers -= self._scales.divisors[self._outer_rows[rows, outer]][..., None]
        matrix = power_of_two(powers)
        matrix *= self._low.mantissa[rows, None]
        return matrix


def _products(factors: Extended) -> Extended:
    """(k, row, R) factors to the (row, 2^k, R) products over each subset of the k."""
    count, rows, width = factors.mantissa.shape
    mantissa, exponent = (np.empty((rows, 1 << count, width), own.dtype) for own in factors)
    mantissa[:, 0], exponent[:, 0] = 1.0, 0
    for bit in range(count):
        old, new = np.s_[:, : 1 << bit], np.s_[:, 1 << bit : 2 << bit]
        np.multiply(mantissa[old], factors.mantissa[bit, :, None], out=mantissa[new])
        np.add(exponent[old], factors.exponent[bit, :, None], out=exponent[new])
    return Extended(mantissa, exponent)


def _solve(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """x + matrix x = values. Each round settles the sets of one more size, with no pivoting."""
    solution = values
    for _ in range(values.shape[1].bit_length() - 1):
        solution = values - (matrix @ solution[..., None])[..., 0]
    return solution


def _tiled(array: np.ndarray) -> np.ndarray:
    return array.reshape(*array.shape[:2], -1, min(TILE, array.shape[2]), array.shape[3])


def _spans(within: np.ndarray, nodes: np.ndarray, sets: np.ndarray, low: int) -> np.ndarray:
    """How much log A_j grows when the low nodes join each set; inf if it starts from nothing."""
    least, most = look_up(within, nodes, sets & ~low), look_up(within, nodes, sets | low)
    return np.subtract(most, least, out=np.full(least.shape, np.inf), where=least > -np.inf)


def _low_nodes(within: np.ndarray) -> np.ndarray:
    """Greedily, those that matter least to the others, over sets like those of most terms."""
    nodes = np.arange(len(within))
    sets = (np.random.default_rng(0).random((SAMPLED_SETS, len(nodes))) < 1 / 3) @ (1 << nodes)

    def burden(low: int) -> float:
        spans = _spans(within, nodes[:, None], sets, low)
        return np.minimum(spans, FLOAT_RANGE)[(sets | low) >> nodes[:, None] & 1 == 0].sum()

    low = 0
    for _ in range(min(LOW_NODES, len(nodes) - 1)):
        low = min((low | 1 << node for node in nodes.tolist() if not low >> node & 1), key=burden)
    return np.flatnonzero(low >> nodes & 1)
