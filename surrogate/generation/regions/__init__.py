"""Detection of active-set regions, kinks and the feasible region from samples."""
