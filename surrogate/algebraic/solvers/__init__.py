"""The Pyomo solver plug-ins "casadi_ipopt" and "casadi_bonmin"."""
