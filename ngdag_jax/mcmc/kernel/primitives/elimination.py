"""Gaussian elimination on (n, n, chains) matrices, several pivots in each GPU kernel.

Every entry of a result factorises the block of pivots for itself. That repeats arithmetic, of
which a GPU has plenty, and saves launches. Matrices are stored less their unit diagonal.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend.elementwise import elementwise
from ngdag_jax.scoring.cholesky import SMALLEST_PIVOT

BLOCK = 8

Rows = list[list[jax.Array]]  # a lower triangle


def regress_last(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log determinant without the last member, and the share of it that the others explain."""
    log_determinant = jnp.zeros(matrix.shape[2:])
    for block in _blocks(len(matrix) - 1):
        size, matrix = block.stop - block.start, lax.optimization_barrier(matrix)
        pivots = _triangle(matrix[:size, :size])
        log_determinant += elementwise(_log_determinant, pivots)
        matrix = _complement(pivots, matrix[:size, size:], matrix[size:, size:])
    return log_determinant, -matrix[0, 0]


def sweep(matrix: jax.Array, count: int) -> jax.Array:
    """The sweep operator (Goodnight 1979) on the first members.

    Their block becomes minus its inverse, their rows the others' regression coefficients, and the
    rest its Schur complement.
    """
    unit = np.eye(len(matrix))[..., None]
    for block in _blocks(count):
        matrix, inside = lax.optimization_barrier(matrix), unit[block].sum(axis=0) > 0
        columns = jnp.where(inside[None], -unit[block], matrix[block])
        rest = jnp.where(inside[None] | inside[:, None], 0.0, matrix)
        matrix = _complement(_triangle(matrix[block, block]), columns, rest)
    return lax.optimization_barrier(matrix)


def _blocks(count: int) -> Iterator[slice]:
    return (slice(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK))


def _triangle(matrix: jax.Array) -> Rows:
    return [[matrix[r, c] for c in range(r + 1)] for r in range(len(matrix))]


def _complement(pivots: Rows, columns: jax.Array, rest: jax.Array) -> jax.Array:
    left, right = [own[:, None] for own in columns], [own[None] for own in columns]
    return elementwise(_entry, pivots, left, right, rest)


def _entry(pivots: Rows, left: list, right: list, value: jax.Array) -> jax.Array:
    factor = _cholesky(pivots)
    return _less_products(value, _solve(factor, left), _solve(factor, right))


def _log_determinant(pivots: Rows) -> jax.Array:
    return -2 * lax.log(math.prod(own[-1] for own in _cholesky(pivots)))


def _cholesky(pivots: Rows) -> Rows:
    """With the inverse of each diagonal entry in its place."""
    factor: Rows = []
    for *entries, diagonal in pivots:
        own = _solve(factor, entries)
        left = 1 + _less_products(diagonal, own, own)
        factor.append([*own, lax.rsqrt(lax.max(left, SMALLEST_PIVOT))])
    return factor


def _solve(factor: Rows, vector: list) -> list:
    solution: list[jax.Array] = []
    for (*entries, inverse), value in zip(factor, vector, strict=True):
        solution.append(lax.mul(_less_products(value, entries, solution), inverse))
    return solution


def _less_products(value: jax.Array, first: list, second: list) -> jax.Array:
    for one, other in zip(first, second, strict=True):
        value = lax.sub(value, lax.mul(one, other))
    return value
