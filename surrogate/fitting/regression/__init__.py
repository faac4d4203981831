"""Regression on the unit cube: B-splines, sparse polynomials and kernel sums."""
