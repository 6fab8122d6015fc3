"""Chains over the graph and further unknowns, which a Gibbs sweep updates between chunks.

Given the unknowns, each chain has sufficient statistics of its own, and the moves are unchanged.
"""
