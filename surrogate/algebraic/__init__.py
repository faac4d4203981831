"""The interface to Pyomo: translation to CasADi, solver plug-ins, and fits as constraints."""
