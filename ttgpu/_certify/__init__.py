"""The truth about a solution: its distance from the best fit and from the minimiser."""
