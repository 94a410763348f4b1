"""The Kronecker sum, the ways to make it smaller, and the operators near it."""
