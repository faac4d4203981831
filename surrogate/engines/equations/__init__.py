"""Optima and fixed-setpoint steady states of equation-oriented models, with exact derivatives."""
