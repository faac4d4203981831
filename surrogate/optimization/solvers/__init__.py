"""The routes to a flowsheet's optimum, and their starting points."""
