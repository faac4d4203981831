"""The interfaces of a model's solvers, the layout of its signals, and solution records."""
