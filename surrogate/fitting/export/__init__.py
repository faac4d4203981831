"""Serialization of a surrogate to JSON, and C code generation."""
