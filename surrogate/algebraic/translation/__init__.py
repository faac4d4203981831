"""Translation of Pyomo models to CasADi, and verification of the answers by Pyomo."""
