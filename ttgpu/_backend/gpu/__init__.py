"""CuPy, the project's kernels, and what is computed another way on a GPU."""
