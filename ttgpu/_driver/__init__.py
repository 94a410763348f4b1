"""`solve`: from the user's input to a certified result."""
