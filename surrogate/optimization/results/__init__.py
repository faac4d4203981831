"""A flowsheet's result: decisions, streams, shadow prices and derivatives."""
