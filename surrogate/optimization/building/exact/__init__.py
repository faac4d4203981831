"""The build of a flowsheet whose units all have equations, on exact optima in bulk."""
