"""A simulator's optimum by a trust-region method, and its setpoints by Broyden's method."""
