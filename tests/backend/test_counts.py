"""What a solve asks of the device, counted by tests/hostcuda. No count depends on timing."""

import pytest

import ttgpu
from bench.problems import eight_modes, tall_factors
from tests.backends import BACKENDS

pytestmark = pytest.mark.gpu


def counted(terms, F):
    """Launches and library calls, waits, and bytes uploaded, once the kernels are checked."""
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    for _ in range(2):
        with hostcuda.counting() as counts:
            assert ttgpu.solve(terms, F, device="cuda", seed=0).converged
    operations = counts.launches.total() + counts.calls.total()
    return operations, counts.syncs.total(), counts.bytes["host to device"]


def test_eight_modes():
    operations, waits, _ = counted(*eight_modes())
    assert 0 < operations <= 6000
    assert 0 < waits <= 200


def test_a_kronecker_sum():
    assert 0 < counted(*ttgpu.gallery.convection_diffusion(50))[0] <= 1000


def test_tall_factors_are_uploaded_once():
    terms, F = tall_factors(100_000)
    operations, _, uploaded = counted(terms, F)
    assert operations <= 700
    assert terms.nbytes < uploaded < 1.1 * terms.nbytes
