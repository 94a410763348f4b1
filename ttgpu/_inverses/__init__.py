"""Exact inverses of L, or of an operator near it: direct solvers and preconditioners alike."""
