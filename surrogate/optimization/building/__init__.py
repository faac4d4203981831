"""Adaptive construction of each unit's surrogate, to a tolerance on the flowsheet's optimum."""
