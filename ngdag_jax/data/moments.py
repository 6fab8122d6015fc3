"""Scaling the variables, regressing covariates out, and forming the Gram matrices."""

from dataclasses import dataclass

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns import MIN_ROWS, Measurements
from ngdag_jax.data.names import quoted_list
from ngdag_jax.data.validation import check_memory

# A residual below this share of a column's own spread is rounding error.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Moments:
    gram: np.ndarray  # (groups, q, q)
    rows: np.ndarray  # (groups,)
    unit: np.ndarray  # (q,)
    pooled: np.ndarray  # (q, q) the Gram matrix over all rows
    pooled_rows: int


def compute_moments(
    data: Measurements, names: list[str], scale: str, group_rows: list[np.ndarray | None]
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
    freedom = 0
    if centred:
        centre(values)
    if factors or numeric:
        before = _norms(values)
        freedom = _regress_out(values, numeric, factors)
        _check_adjustment(names, len(values), freedom, _norms(values) / before)
    pooled_rows = len(values) - freedom
    with np.errstate(over="ignore", invalid="ignore"):
        if scale == "standardize":
            deviation = _norms(values) / np.sqrt(pooled_rows - 1)
            values /= deviation
            unit = deviation * magnitude
        else:
            values *= magnitude
            unit = np.ones(len(names))
        pooled = values.T @ values
    _check_range(names, pooled, unit)

    gram = np.zeros((len(group_rows), *pooled.shape))
    rows = np.zeros(len(group_rows))
    for group, mask in enumerate(group_rows):
        if mask is None:
            gram[group], rows[group] = pooled, pooled_rows
        elif not (factors or numeric) and (
            (reduced := _without_rows(pooled, values, mask, centred)) is not None
        ):
            gram[group], rows[group] = reduced, mask.sum()
        elif mask.any():
            own = values[mask]
            if centred:
                centre(own)
            lost = _regress_out(own, [x[mask] for x in numeric], [f[mask] for f in factors])
            gram[group], rows[group] = own.T @ own, len(own) - lost
    return Moments(gram, rows, unit, pooled, pooled_rows)


def binary_magnitude(values: np.ndarray) -> np.ndarray:
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    return np.ldexp(1.0, np.frexp(largest)[1] - 1)


def centre(values: np.ndarray) -> None:
    # The second pass removes the rounding error of the first, which a large offset magnifies.
    values -= values.mean(axis=0)
    values -= values.mean(axis=0)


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


def _regress_out(values: np.ndarray, numeric: list[np.ndarray], factors: list[np.ndarray]) -> int:
    """Replace centred `values` by residuals. Return the degrees of freedom beyond the mean."""
    if not numeric and not factors:
        return 0
    factors = sorted((np.unique(codes, return_inverse=True)[1] for codes in factors), key=np.max)
    # The factor with the most levels is removed by its group means, and needs no dummy columns.
    largest = factors.pop() if factors else np.zeros(len(values), int)
    _subtract_group_means(values, largest)
    freedom = int(largest.max())

    width = len(numeric) + sum(int(codes.max()) for codes in factors)
    if width == 0:
        return freedom
    check_memory(
        3 * len(values) * width,
        f"Adjusting {len(values):,} rows for {width:,} covariates and levels",
        "Merge rare levels, or name fewer columns in --adjust.",
    )
    dummies = [codes[:, None] == np.arange(1, codes.max() + 1) for codes in factors]
    design = np.column_stack([*numeric, *dummies]).astype(np.float64, order="F")
    design /= binary_magnitude(design)
    centre(design)
    norms = _norms(design)
    design /= np.where(norms > 0, norms, 1)
    _subtract_group_means(design, largest)
    directions, strengths, _ = np.linalg.svd(design, full_matrices=False)
    basis = directions[:, strengths > _NEGLIGIBLE]
    for column, weights in zip(values.T, values.T @ basis, strict=True):
        column -= basis @ weights
    return freedom + basis.shape[1]


def _subtract_group_means(values: np.ndarray, codes: np.ndarray) -> None:
    sizes = np.bincount(codes)
    for column in values.T:
        column -= (np.bincount(codes, weights=column) / sizes)[codes]


def _check_adjustment(names: list[str], rows: int, freedom: int, share_left: np.ndarray) -> None:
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


def _check_range(names: list[str], pooled: np.ndarray, unit: np.ndarray) -> None:
    squares = np.diag(pooled)
    usable = (squares > 1e-100) & (squares < 1e100) & np.isfinite(unit) & (unit > 0)
    if not usable.all():
        raise InputError(
            f"The values of {quoted_list(names[j] for j in np.flatnonzero(~usable))} are too "
            "large or too small to compute with. Use --scale standardize, or change their units."
        )
