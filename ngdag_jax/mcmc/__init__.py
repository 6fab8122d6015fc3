"""The engine that samples DAGs by Markov chain Monte Carlo."""
