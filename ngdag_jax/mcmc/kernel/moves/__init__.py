"""One module for each kind of step. Each leaves the posterior invariant."""
