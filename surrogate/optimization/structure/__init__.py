"""A flowsheet's units, ports and connections."""
