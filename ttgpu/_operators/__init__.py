"""Factors, sums of Kronecker products and train matrices, and their products."""
