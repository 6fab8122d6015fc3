"""The posterior over coefficients and variances, and the causal effects that follow."""
