"""Krylov methods on a square system, with dense iterates."""
