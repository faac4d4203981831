"""Predictor-corrector continuation of square nonlinear systems, on many paths at once."""
