"""Signs that a table will mislead, and the advice for each."""
