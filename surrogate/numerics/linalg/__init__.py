"""Sparse LU factorization, of one matrix or of many with the same sparsity pattern."""
