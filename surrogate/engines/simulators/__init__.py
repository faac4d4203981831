"""Black-box models: running a simulator, its finite-difference derivatives, and its optimum."""
