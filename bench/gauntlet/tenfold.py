"""Least squares at one size, and with ten times the rows, terms, slices or samples."""

from .fits import baselines, dictionary, many_terms, matrix_regression, scattered, spectra
from .regressions import growth_curves

RACES = [
    *((matrix_regression, 3, rows, 40) for rows in (500, 5000)),
    *((growth_curves, rows, 40) for rows in (5000, 50_000)),
    *((many_terms, terms, 300, 60) for terms in (6, 60)),
    *((dictionary, slices) for slices in (20_000, 200_000)),
    *((spectra, slices, 1500) for slices in (400, 4000)),
    *((baselines, slices, 1000) for slices in (200, 2000)),
    *((scattered, 3, samples, 8) for samples in (2000, 20_000)),
]
