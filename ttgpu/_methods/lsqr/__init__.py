"""LSQR: the algorithm, the formats of its vectors, and when to check it."""
