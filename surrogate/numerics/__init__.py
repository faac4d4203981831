"""Numerical methods that know no model: LU, Newton, continuation, NLP and Gaussian processes."""
