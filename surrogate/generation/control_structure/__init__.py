"""Control structure design: the controlled variables c = H y and their setpoints."""
