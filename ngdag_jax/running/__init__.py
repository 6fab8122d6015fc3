"""Taking an engine to a `Posterior`, with progress, checkpoints and signals."""
