"""One mode beside triangular or diagonal ones: a shifted solve for each column of X."""
