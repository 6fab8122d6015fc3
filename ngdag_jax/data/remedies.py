"""The advice that several messages share, or that depends on which options exist."""

SERIAL_ROWS = (
    "If the rows are in time order, fit their changes from row to row, or keep rows that are far "
    "apart. If they come in subjects, batches or conditions, name that column in --adjust."
)
SKEW = "Look for outliers, and consider taking the log of positive measurements."
FEW_VALUES = "Consider --adjust or --drop."
TRANSPOSE = "If each row is a variable, use --transpose."
TEXT_CELL = (
    "Correct the cell, or leave the column out with --drop. If the text marks a missing value, "
    "name it in --na-values."
)


def missing_cells(incomplete: int, rows: int) -> str:
    return (
        f"Use --missing drop to leave out the incomplete rows ({incomplete:,} of {rows:,}), or "
        "--drop to leave out a column."
    )
