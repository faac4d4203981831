"""A Pyomo block as a system of equations: its degrees of freedom and its initialization."""
