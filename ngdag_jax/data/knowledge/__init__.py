"""What the user knows of the graph, and the priors' matrices."""
