"""Finite-difference derivatives of a simulator, and estimates of its noise."""
