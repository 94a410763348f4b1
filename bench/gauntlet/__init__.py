"""The default solve in races against the obvious way: ten lines of SciPy, or pyMOR's ADI."""
