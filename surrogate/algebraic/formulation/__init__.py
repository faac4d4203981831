"""Full-space (Pyomo constraints) and reduced-space (one CasADi call) formulations of a fit."""
