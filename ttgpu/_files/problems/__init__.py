"""Operators and right-hand sides, from .mat and .npz files."""
