"""Operators near L that can be inverted exactly: direct solvers and preconditioners alike."""
