"""Scores as the engines read them: from a Gram matrix, or from a table. Knows no sampler."""
