"""Centres, scales and sums of products, from rows or from a covariance matrix."""
