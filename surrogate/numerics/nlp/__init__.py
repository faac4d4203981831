"""Nonlinear programs: Ipopt and Bonmin, the KKT check, and parametric SQP."""
