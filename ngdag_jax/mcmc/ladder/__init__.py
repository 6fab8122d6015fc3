"""A ladder of replicas for each chain, from random orders of the nodes down to the posterior.

The hot rungs hold only an order, with the parent sets summed out through score tables. That is
quick, but its target is a surrogate. A bridge of further rungs corrects it, so the tables affect
the speed and never the answer. docs/algorithm.md derives it.
"""
