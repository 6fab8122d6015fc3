"""Replicates that warm up, sample and are judged within compiled programs.

They take the usual way of a `Job`, through the same stages, in arrays of fixed size.
 One that needs anything else, such as
a ladder or more room for parents, goes on as a `Job`.
"""
