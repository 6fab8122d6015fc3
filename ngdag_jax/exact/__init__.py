"""The exact engine: sums over subsets of the variables. `docs/exact.md` derives the method."""
