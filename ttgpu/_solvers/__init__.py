"""The solvers. Each sees an undamped problem of unit size, and yields its iterates."""
