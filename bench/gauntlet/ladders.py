"""Families at sizes that cross every change of method."""

from .chains import heisenberg, tandem_queues
from .grids import (
    fill_hole,
    layered_cube,
    plate,
    recirculation,
    sylvester,
    three_terms,
    two_kernels,
)

RACES = [
    *((sylvester, n) for n in (4, 8, 16, 32, 64, 128, 256, 512)),
    *((three_terms, n) for n in (4, 8, 16, 24, 40, 56, 80)),
    *((plate, n) for n in (6, 12, 25, 50, 100, 200, 300)),
    *((recirculation, n, 0.01) for n in (8, 16, 32, 64, 128, 256, 400, 402, 600)),
    *((fill_hole, n) for n in (8, 16, 32, 64, 128, 256)),
    *((two_kernels, n) for n in (8, 16, 32, 64, 128, 256)),
    *((layered_cube, n) for n in (4, 8, 12, 20, 32, 50, 80)),
    *((heisenberg, spins, -2.0) for spins in (4, 6, 8, 10, 12, 14, 16, 18, 20)),
    *((tandem_queues, queues, 8) for queues in (2, 3, 4, 5, 6, 7)),
]
