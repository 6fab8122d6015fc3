"""The posterior over graphs: summary graphs, features and equivalence classes."""
