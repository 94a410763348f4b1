"""The direct methods, whose cost is known beforehand."""
