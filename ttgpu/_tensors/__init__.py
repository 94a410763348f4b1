"""Tensor trains, Tucker tensors, and their rounding."""
