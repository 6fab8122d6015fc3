"""Predictive distributions, averaged over graphs and in the data's units."""
