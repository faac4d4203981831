"""The surrogate file, and export to C."""
