"""Decompositions, contractions and transforms of dense arrays, on any backend."""
