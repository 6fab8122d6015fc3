"""Batch means, R-hat and Monte Carlo errors, and the one rule for convergence."""
