"""The build of a flowsheet with a simulator or a ready surrogate, on a few dozen optima."""
