"""Classification by tensor least squares: one mode for each class, and F = f ⊗ ⋯ ⊗ f."""
