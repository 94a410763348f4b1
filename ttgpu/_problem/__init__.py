"""A problem as the solvers see it, and the truth about a solution of it."""
