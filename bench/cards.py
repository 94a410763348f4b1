"""Rates in double precision, assumed from data sheets and typical launch times, not measured."""

from ttgpu._backend.costs import Rates

DESKTOP_CPU = Rates(operation=3e-6, decomposition=6e-5, multiplication=1 / 60e9, byte=0)
CARDS = {
    "consumer": Rates(operation=2e-5, decomposition=1e-3, multiplication=1 / 250e9, byte=1 / 12e9),
    "data-centre": Rates(
        operation=12e-6, decomposition=5e-4, multiplication=1 / 8e12, byte=1 / 24e9
    ),
}
