"""What device="auto" gives to the GPU, on cards of assumed rates."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

import ttgpu
from bench.problems import eight_modes, planted, tall_factors
from tests.backends import BACKENDS, needs
from tests.cards import CARDS, DESKTOP_CPU
from tests.oracles import error, least_squares, normal, random_terms
from ttgpu import gallery
from ttgpu._backend import costs
from ttgpu._backend.forecast import Rates
from ttgpu._backend.foreign import pytorch
from ttgpu._backend.gpu import cuda
from ttgpu._backend.place import Place
from ttgpu._driver.placement import Placement
from ttgpu._methods.amen.sweep import sweep_work
from ttgpu._operators.modes import Mode

GPU = Place(object(), "gpu", "float64")


@pytest.fixture
def use_card(monkeypatch):
    def use(card):
        monkeypatch.setattr(costs, "measured", lambda place: DESKTOP_CPU if place.is_host else card)

    return use


def shaped(terms, d, rows, columns, rank=None):
    """A problem of which only the shapes are real."""
    ranks = [1, *[rank] * (d - 1), 1]
    cores = [np.broadcast_to(1.0, (a, rows, b)) for a, b in zip(ranks, ranks[1:]) if rank]
    factors = [[np.broadcast_to(1.0, (rows, columns)) for _ in range(d)] for _ in range(terms)]
    return factors, cores or np.broadcast_to(1.0, [rows] * d)


CHOICES = {  # the phases that go to a consumer card, and to a data-centre card
    "eight modes": (eight_modes, "", ""),
    "small PDE": (lambda: gallery.convection_diffusion(50), "", ""),
    "small sparse": (lambda: gallery.heat_gramian(30), "", ""),
    "tall": (lambda: shaped(6, 3, 10**6, 10, 1), "", "reduction"),
    "a little tall": (lambda: shaped(6, 3, 2000, 10, 1), "", ""),
    "tall and wider": (lambda: shaped(10, 3, 10**6, 28, 1), "reduction", "reduction iteration"),
    "dense iterates": (lambda: shaped(6, 2, 2000, 2000), *["reduction iteration"] * 2),
    "high rank": (lambda: shaped(2, 8, 100, 100, 200), *["reduction iteration"] * 2),
}


@pytest.mark.parametrize("card", CARDS)
@pytest.mark.parametrize("case", CHOICES)
def test_a_card_gets_only_the_phases_that_repay_it(use_card, card, case):
    use_card(CARDS[card])
    build, *expected = CHOICES[case]
    terms, F = build()
    modes = [Mode(list(factors)) for factors in zip(*terms)]
    placement = Placement.cheapest(GPU, modes, [getattr(F, "cores", F)], None)
    chosen = [phase for phase in ("reduction", "iteration") if getattr(placement, phase) == GPU]
    assert " ".join(chosen) == expected[list(CARDS).index(card)]


def test_the_hosts_rates_are_measured():
    rates = costs.measured(GPU.host())
    assert 0 < rates.multiplication < rates.call < rates.decomposition
    assert rates.decomposed_entry * 256**2 > 10 * rates.decomposition


def test_a_decomposition_is_priced_by_its_size():
    """On this card products are free, and an SVD of 256 x 256 takes 23 ms."""
    card = Rates(0, 5e-4, 0, 0, 23e-3 / 256**2)
    small, large = (card.seconds(sweep_work([(r, 2, r)], 2, 4)) for r in (16, 256))
    assert small < 2e-3 < 23e-3 < large


@pytest.mark.gpu
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_problem_too_small_for_any_gpu_runs_no_kernel(rng, monkeypatch, use_card, is_sampled):
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    use_card(None)
    monkeypatch.setattr(cuda, "_PASSED", set())
    terms, F = gallery.convection_diffusion(10)
    if is_sampled:
        terms, F = (
            [[None] * 3],
            ttgpu.Samples(np.ones(200), rng.integers(9, size=(200, 3)), [9] * 3),
        )
    with hostcuda.counting() as counts:
        assert ttgpu.solve(terms, F, device="auto", seed=0).device == "cuda:0"
    assert counts.launches.total() + counts.calls.total() == 0


@pytest.mark.gpu
@pytest.mark.parametrize("options", [{}, {"sketch": ttgpu.SRHT(refine=20)}, {"damp": 9.0}], ids=str)
def test_the_gpu_reduces_and_the_solution_still_arrives_there(use_card, options):
    backend, seen = BACKENDS["cuda"](), []
    use_card(Rates(5e-6, 1e-4, 1e-13, 1e-11, 2.3e-7))
    terms, F = tall_factors(40_000, 2)
    result = ttgpu.solve(terms, F, device="auto", callback=lambda p: seen.append(p.x), **options)
    assert result.placement == {"reduction": "cuda:0", "iteration": "cpu"}
    assert "cuda:0 (reduction), cpu (iteration)" in repr(result)
    expected = ttgpu.solve(terms, F, **options).x.full()
    assert error(backend.full(result.x), expected) < 1e-6
    assert backend.full(seen[0]).shape == expected.shape


@pytest.mark.gpu
def test_sweeps_move_to_the_gpu_when_they_repay_it(use_card, monkeypatch):
    backend = BACKENDS["cuda"]()
    use_card(card := Rates(2e-6, 6e-5, 1e-13, 0, 0))
    monkeypatch.setattr(costs, "_IDEAL_GPU", card)
    monkeypatch.setattr("ttgpu._driver.placement.cheaper", lambda gpu, *_: gpu.host())
    terms, F, x = planted(4, 2, 20, 16, 12)
    result = ttgpu.solve(terms, F, method="amen", device="auto", seed=0)
    assert result.placement == {"reduction": "cpu", "iteration": "cpu", "sweeps": "cuda:0"}
    assert error(backend.full(result.x), x.full()) < 1e-6


@pytest.mark.gpu
def test_small_problems_stay_on_the_host_at_measured_rates(rng):
    backend = BACKENDS["cuda"]()
    terms, F = random_terms(rng, (9, 8), (3, 2)), normal(rng, (9, 8))
    for result in ttgpu.solve_many(backend.terms(terms), [F, F], device="auto"):
        assert (result.device, set(result.placement.values())) == ("cuda:0", {"cpu"})
        assert error(backend.full(result.x), least_squares(terms, F)) < 1e-9


@pytest.mark.gpu
def test_the_classifier_gives_the_gpu_only_large_batches(use_card):
    BACKENDS["cuda"]()
    use_card(CARDS["data-centre"])
    x, y = load_digits(n_class=3, return_X_y=True)
    model = ttgpu.TensorLSClassifier(device="auto").fit(x, y)
    few = model.predict(x[:5])
    assert [place.name for place in model._models] == ["cpu"]
    assert np.array_equal(model.predict(x)[:5], few)
    assert [place.name for place in model._models] == ["cpu", "cuda:0"]


def test_pytorch_tensors_on_a_gpu_stay_there_and_their_room_is_checked_there(monkeypatch):
    torch = needs("torch")
    with torch._subclasses.FakeTensorMode():  # Tensors that claim a device, and hold nothing.
        arrays = [np.ones(2), torch.ones(2, device="cuda:1")]
    for device, name in [("auto", "cuda:1"), ("cuda", "cuda:1"), ("cuda:0", "cuda:0")]:
        place = Place.common(arrays, device)
        assert pytorch.is_gpu(place.device)
        assert (place.name, place.dtype) == (name, torch.float64)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (10**8, 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 3 * 10**7)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 10**7)
    with pytest.raises(MemoryError, match=r"cuda:0 has 0\.12 GB free"):
        place.require(2 * 10**7, "This", "Use less")
