"""Regression by B-splines, sparse polynomials and kriging, and the resulting Surrogate."""

from surrogate.fitting.least_squares import fit
from surrogate.fitting.surrogate import Surrogate, load
from surrogate.fitting.tabulated import fit_table

__all__ = ["Surrogate", "fit", "fit_table", "load"]
