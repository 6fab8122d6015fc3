"""Scaling the variables, regressing covariates out, and forming the Gram matrices."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Covariate
from ngdag_jax.data.columns.complete import MIN_ROWS, CompleteRows
from ngdag_jax.data.names import quoted_list
from ngdag_jax.data.validation import check_array_size

# A residual below this share of a column's own spread is rounding error.
_NEGLIGIBLE = 1e-10
_LONG = 1000  # rows for each column


@dataclass(frozen=True)
class Moments:
    gram: np.ndarray  # (groups, q, q)
    rows: np.ndarray  # (groups,)
    unit: np.ndarray  # (q,)
    pooled: np.ndarray  # (q, q) the Gram matrix over all rows
    pooled_rows: int
    centre: np.ndarray | None  # (groups, q); this and the next two are as in `Problem`
    covariates: tuple[Covariate, ...] = ()
    covariate_effects: np.ndarray | None = None


def compute_moments(
    data: CompleteRows, names: list[str], scale: str, group_rows: list[np.ndarray | None]
) -> Moments:
    """Scale once over all rows, then centre and adjust over each group's own rows.

    `group_rows` has a mask for each group, or None for all rows. `data.values` is overwritten.
    """
    values = data.values
    factors = list(data.categorical_covariates.values())
    numeric = list(data.numeric_covariates.values())
    centred = scale != "none" or bool(factors or numeric)

    # Powers of two divide exactly, and keep the squares of extreme values in range.
    magnitude = binary_magnitude(values)
    values /= magnitude
    origins = [_mean(column) for column in numeric]
    sizes = [len(levels) for levels in data.levels.values()]
    terms = len(numeric) + sum(sizes)
    check_array_size(
        len(group_rows) * terms * len(names),
        f"The fits of {terms:,} covariates and levels in {len(group_rows):,} sets of rows",
        "Merge rare levels, or name fewer columns in --adjust.",
    )
    freedom, effects = 0, np.zeros((terms, len(names)))
    mean = centre(values) if centred else np.zeros(len(names))
    if factors or numeric:
        before = _norms(values)
        freedom, effects, constant = _regress_out(values, numeric, origins, factors, sizes)
        mean += constant
        check_adjustment(names, len(values), freedom, _norms(values) / before)
    pooled_rows = len(values) - freedom
    with np.errstate(over="ignore", invalid="ignore"):
        if scale == "standardize":
            deviation = _norms(values) / np.sqrt(pooled_rows - 1)
            values /= deviation
            unit = deviation * magnitude
        else:
            values *= magnitude
            unit = np.ones(len(names))
        # Threads share out the entries of this product, so their number changes no sum.
        with one_thread_if_long(values):
            pooled = values.T @ values
    check_range(names, pooled, unit)

    gram = np.zeros((len(group_rows), *pooled.shape))
    rows = np.zeros(len(group_rows))
    # A group's own fit is made to the pooled residuals, so the two fits add up.
    centres = np.tile(mean * magnitude, (len(group_rows), 1))
    fits = np.tile(effects * magnitude, (len(group_rows), 1, 1))
    for group, mask in enumerate(group_rows):
        if mask is None:
            gram[group], rows[group] = pooled, pooled_rows
        elif not (factors or numeric) and (
            (reduced := _without_rows(pooled, values, mask, centred)) is not None
        ):
            gram[group], rows[group] = reduced, mask.sum()
            if centred:
                centres[group] -= unit * values[~mask].sum(axis=0) / mask.sum()
        elif mask.any():
            own = values[mask]
            if centred:
                centres[group] += unit * centre(own)
            lost, effects, constant = _regress_out(
                own, [x[mask] for x in numeric], origins, [f[mask] for f in factors], sizes
            )
            centres[group] += unit * constant
            fits[group] += unit * effects
            gram[group], rows[group] = own.T @ own, len(own) - lost
    covariates: tuple[Covariate, ...] = (
        *zip(data.numeric_covariates, origins, strict=True),
        *((name, tuple(levels)) for name, levels in data.levels.items()),
    )
    return Moments(
        gram, rows, unit, pooled, pooled_rows, centres, covariates, fits if terms else None
    )


def binary_magnitude(values: np.ndarray) -> np.ndarray:
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    return np.ldexp(1.0, np.frexp(largest)[1] - 1)


def centre(values: np.ndarray) -> np.ndarray:
    """Subtract the means of the columns, and return them."""
    # The second pass removes the rounding error of the first, which a large offset magnifies.
    first = values.mean(axis=0)
    values -= first
    second = values.mean(axis=0)
    values -= second
    return first + second


def one_thread_if_long(values: np.ndarray) -> AbstractContextManager:
    """On a long, narrow table, BLAS's threads mostly wait: for seconds, on a busy machine."""
    is_long = len(values) > _LONG * values.shape[1]
    return threadpool_limits(1, "blas") if is_long else nullcontext()


def _mean(column: np.ndarray) -> float:
    magnitude = binary_magnitude(column)
    return float((column / magnitude).mean() * magnitude)


def _without_rows(
    pooled: np.ndarray, values: np.ndarray, mask: np.ndarray, centred: bool
) -> np.ndarray | None:
    """The Gram matrix of the rows in `mask`, by taking the others away, if that is cheap and safe.

    A screen sets each of many variables in a few rows. This spares it a full pass for each.
    """
    kept = mask.sum()
    if 2 * kept <= len(mask):
        return None
    others = values[np.flatnonzero(~mask)]
    gram = pooled - others.T @ others
    if centred:
        total = others.sum(axis=0)  # that of the kept rows is its negative
        gram -= np.outer(total, total) / kept
    # Where the other rows held nearly all of the spread, the difference has lost its digits.
    return gram if (np.diag(gram) > 0.01 * np.diag(pooled)).all() else None


def _norms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


def _regress_out(
    values: np.ndarray,
    numeric: list[np.ndarray],
    origins: list[float],
    factors: list[np.ndarray],
    sizes: list[int],
) -> tuple[int, np.ndarray, np.ndarray]:
    """Replace centred `values` by residuals. `sizes` are the factors' numbers of levels.

    Returns the degrees of freedom beyond the mean, and what was subtracted: the effects as in
    `Problem.covariate_effects`, and a constant for each column.
    """
    effects = np.zeros((len(numeric) + sum(sizes), values.shape[1]))
    if not numeric and not factors:
        return 0, effects, np.zeros(values.shape[1])
    starts = np.cumsum([len(numeric), *sizes])
    # For each factor: the terms of the levels that occur here, and codes that count only those.
    coded = [np.unique(f + s, return_inverse=True) for f, s in zip(factors, starts, strict=False)]
    coded.sort(key=lambda factor: len(factor[0]))
    # The factor with the most levels is removed by its group means, and needs no dummy columns.
    largest_terms, largest = coded.pop() if coded else (None, np.zeros(len(values), int))
    offsets = subtract_group_means(values, largest)
    freedom = int(largest.max())

    terms = np.concatenate([np.arange(len(numeric)), *(own[1:] for own, _ in coded)])
    if len(terms):
        check_array_size(
            3 * len(values) * len(terms),
            f"Adjusting {len(values):,} rows for {len(terms):,} covariates and levels",
            "Merge rare levels, or name fewer columns in --adjust.",
        )
        dummies = [codes[:, None] == np.arange(1, len(own)) for own, codes in coded]
        design = np.column_stack([*numeric, *dummies]).astype(np.float64, order="F")
        magnitude = binary_magnitude(design)
        design /= magnitude
        shift = centre(design)
        shift[: len(numeric)] -= origins / magnitude[: len(numeric)]
        norms = _norms(design)
        norms[norms == 0] = 1
        design /= norms
        level_means = subtract_group_means(design, largest) + shift / norms
        directions, strengths, mixing = np.linalg.svd(design, full_matrices=False)
        strong = strengths > _NEGLIGIBLE
        basis = directions[:, strong]
        weights = values.T @ basis
        for column, own_weights in zip(values.T, weights, strict=True):
            column -= basis @ own_weights
        slopes = mixing[strong].T @ (weights / strengths[strong]).T
        effects[terms] = slopes / norms[:, None] / magnitude[:, None]
        offsets -= level_means @ slopes
        freedom += basis.shape[1]
    if largest_terms is None:
        return freedom, effects, offsets[0]
    effects[largest_terms] = offsets
    return freedom, effects, np.zeros(values.shape[1])


def subtract_group_means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sizes = np.bincount(codes)
    means = np.empty((len(sizes), values.shape[1]))
    for column, mean in zip(values.T, means.T, strict=True):
        mean[:] = np.bincount(codes, weights=column) / sizes
        column -= mean[codes]
    return means


def check_adjustment(names: list[str], rows: int, freedom: int, share_left: np.ndarray) -> None:
    if rows - freedom < MIN_ROWS:
        raise InputError(
            f"The covariates in --adjust take {freedom:,} degrees of freedom from {rows:,} rows, "
            f"and at least {MIN_ROWS} must remain. Each level of a text column takes one, so an "
            "ID cannot be a covariate: leave it out with --drop."
        )
    if explained := [names[j] for j in np.flatnonzero(share_left < _NEGLIGIBLE)]:
        raise InputError(
            f"The covariates in --adjust explain {quoted_list(explained)} exactly, so nothing "
            "of it is left to model. Leave it out with --drop."
        )


def check_range(names: list[str], pooled: np.ndarray, unit: np.ndarray) -> None:
    squares = np.diag(pooled)
    usable = (squares > 1e-100) & (squares < 1e100) & np.isfinite(unit) & (unit > 0)
    if not usable.all():
        raise InputError(
            f"The values of {quoted_list(names[j] for j in np.flatnonzero(~usable))} are too "
            "large or too small to compute with. Use --scale standardize, or change their units."
        )
