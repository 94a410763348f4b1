"""Gauss-Newton steps on all the cores of a train at once."""
