"""The surrogate of one unit, from its steady states at the flowsheet's optima."""
