"""LSQR and AMEn. They see a problem of unit size without damping, and yield its iterates."""
