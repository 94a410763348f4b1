"""Rates in double precision, assumed from data sheets and typical launch times, not measured."""

from ttgpu._backend.forecast import Rates

# An SVD of 256 x 256 takes 15 ms on a core, and is reported to take 23 ms on an A100.
DESKTOP_CPU = Rates(3e-6, 6e-5, multiplication=1 / 60e9, byte=0, decomposed_entry=2.3e-7)
CARDS = {
    "consumer": Rates(2e-5, 1e-3, multiplication=1 / 250e9, byte=1 / 12e9, decomposed_entry=7e-7),
    "data-centre": Rates(
        12e-6, 5e-4, multiplication=1 / 8e12, byte=1 / 24e9, decomposed_entry=3.5e-7
    ),
}
