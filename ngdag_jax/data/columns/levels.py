"""The order of the levels of an --ordinal variable."""

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.values import as_labels, as_numbers
from ngdag_jax.data.names import quoted, quoted_list

MOST_LEVELS = 100


def ordered_levels(column: pd.Series) -> tuple[str | float, ...]:
    """The levels that occur, lowest first."""
    values, is_text = as_numbers(column)
    levels: list
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        levels = as_labels(pd.Series(column.cat.remove_unused_categories().cat.categories))[1]
    elif is_text.any():
        labels = as_labels(column)[1]
        if len(levels := sorted(labels)) > 2:
            raise InputError(
                f"--ordinal cannot tell the order of the levels of {quoted(column.name)}, "
                f"{quoted_list(labels)}. Number them, or give an ordered pandas Categorical."
            )
    else:
        levels = np.unique(values[np.isfinite(values)]).tolist()
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(
            f"--ordinal needs from 2 to {MOST_LEVELS} levels, and {quoted(column.name)} has "
            f"{len(levels):,}. "
            + ("Leave it out with --drop." if len(levels) < 2 else "Use --transform rank instead.")
        )
    return tuple(levels)
