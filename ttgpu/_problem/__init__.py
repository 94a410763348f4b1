"""A problem as the methods see it, and the true norms of its residuals."""
