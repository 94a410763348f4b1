"""The sure methods, whose cost is known beforehand."""
