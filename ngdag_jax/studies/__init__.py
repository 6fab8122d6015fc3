"""Simulation studies: a crossed design of simulated tables and fits, replicated."""

from ngdag_jax.studies.conduct import study

__all__ = ["study"]
