"""Solvers for a flowsheet's NLP or MINLP, and their starting points."""
