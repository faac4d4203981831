"""Checks of a flowsheet's optimum on the rigorous models and against the sampled ranges."""
