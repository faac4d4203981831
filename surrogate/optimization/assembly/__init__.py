"""Assembly of a flowsheet into one nonlinear program."""
