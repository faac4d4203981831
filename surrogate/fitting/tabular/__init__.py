"""Surrogates from tables of runs, with model selection by cross-validation."""
