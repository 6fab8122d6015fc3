"""The paper's model: a straight line in the parents, with Gaussian noise."""
