"""Piecewise regression, and the boundary of a feasible region."""
