"""Parametric sweeps: a flowsheet's optimum for every row of a table of given values."""
