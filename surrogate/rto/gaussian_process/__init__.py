"""Modifier adaptation with Gaussian processes, and the convergence test of all RTO methods."""
