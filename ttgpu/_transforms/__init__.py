"""A problem in, and an equivalent one out: reduced, sketched, scaled, or in other variables."""
