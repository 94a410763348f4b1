"""Large sparse modes, projected on small bases that grow by sparse solves."""
