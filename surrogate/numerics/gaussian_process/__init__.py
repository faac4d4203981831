"""Gaussian process regression (kriging)."""
