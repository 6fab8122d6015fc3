"""Experiments. Each runs as `python -m experiments.FOLDER.NAME --out DIR`."""
