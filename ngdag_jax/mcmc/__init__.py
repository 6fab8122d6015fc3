"""The executor that samples DAGs by Markov chain Monte Carlo."""
