"""The Kronecker sum, and the exact and approximate ways to make it smaller."""
