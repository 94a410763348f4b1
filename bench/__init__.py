"""Benchmarks beside other libraries, and the reproduction of the paper."""
