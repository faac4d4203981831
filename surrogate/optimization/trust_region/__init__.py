"""A trust-region funnel method for a flowsheet's rigorous optimum."""
