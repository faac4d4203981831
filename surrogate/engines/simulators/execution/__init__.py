"""Running a simulator: processes, timeouts, the cache of runs and their budget."""
