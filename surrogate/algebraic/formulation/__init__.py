"""The formulation of a fitted function as Pyomo constraints, or as one CasADi call."""
