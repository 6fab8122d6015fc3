"""The advice that several messages share, or that depends on which options exist."""

SERIAL_ROWS = (
    "If the rows are in time order, use --lags 1 or more, with --series if there are several "
    "series. If they come in subjects, batches or conditions, name that column in --adjust."
)
SKEW = "Look for outliers, and consider --transform log for positive values, or --transform rank."
FEW_VALUES = "If the values are ordered, use --ordinal. If they are labels, use --adjust or --drop."
TRANSPOSE = "If each row is a variable, use --transpose."
TEXT_CELL = (
    "Correct the cell, or leave the column out with --drop. If the text marks a missing value, "
    "name it in --na-values."
)
LIMIT_CELL = "If such cells give a limit of detection, use --censored."


def missing_cells(incomplete: int, rows: int, can_model: bool) -> str:
    return (
        f"Use --missing drop to leave out the incomplete rows ({incomplete:,} of {rows:,}), or "
        "--drop to leave out a column. --missing model keeps "
        + ("every row." if can_model else "only rows whose gaps are empty cells of variables.")
    )
