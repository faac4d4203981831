"""Sampling and fitting, on a fixed design or by adaptive refinement to a tolerance."""
