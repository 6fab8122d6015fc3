"""Local scores: the log marginal likelihood of a node given its parents."""
