"""The priors on a linear equation's noise variance, one in each file."""
