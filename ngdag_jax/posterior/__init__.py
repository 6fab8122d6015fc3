"""Summaries of a finished `Run`."""
