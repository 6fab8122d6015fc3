"""Node models: each says how a variable follows its parents."""
