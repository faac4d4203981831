"""Gaussian process regression of a simulator, which replaces most of its runs."""
