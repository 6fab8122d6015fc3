"""Draws of a DAG with all its equations, from which effects and predictions are computed."""
