"""Translation of Pyomo models to CasADi, and verification of the solutions by Pyomo."""
