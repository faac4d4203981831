"""Pyomo's Ports, Arcs, names and units of measure."""
