"""The choice between methods, on real ones and on made-up ones whose pace is known."""

import gc
import re
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse.linalg

import ttgpu
from bench.gauntlet import chains, grids, literature
from bench.problems import planted
from tests.oracles import error, least_squares, matrix, normal, random_terms
from ttgpu import Status, gallery
from ttgpu._backend import memory, place
from ttgpu._backend.forecast import Cost
from ttgpu._certify.evidence import Evidence
from ttgpu._driver import methods
from ttgpu._methods.protocol import Step

F = np.arange(1.0, 7).reshape(2, 3)
REGULAR = Evidence(is_regular=True)
IDENTITY = [[np.eye(2), np.eye(3)]]


@dataclass(eq=False)
class Paced:
    """Solves X = F. Each step takes a second, and leaves `rate` of the residual."""

    title: str
    rate: float
    setup: float = 0.0
    limit: int | None = 10_000
    stalls_after: int = 10**6
    starts: list = field(default_factory=list)

    def cost(self, problem, goal):
        return Cost(self.setup, 1.0, 1 if self.limit is None else 8)

    def steps(self, problem, goal, start):
        self.starts.append(start.residual / problem.rhs.norm)
        left, one = self.starts[-1], problem.operator.apply_dense(np.ones((1, 6)))[0, 0]
        for _ in range(self.stalls_after):
            left *= self.rate
            x = (1 - left) * problem.rhs.tensor / one
            step = Step(self.title, lambda x=x: x, 1.0, left / goal.rtol, evidence=REGULAR)
            yield step
            if left < goal.rtol:
                return step.attempt(Status.CONVERGED)
        return step.attempt(Status.STALLED)


def counts(monkeypatch, *given):
    monkeypatch.setattr(methods, "METHODS", given)
    result = ttgpu.solve(IDENTITY, F)
    assert error(result.x.full(), F) < 1e-8
    return [sum(step.method == method.title for step in result.history) for method in given]


@pytest.mark.parametrize("price", [30, 300, 3000])
@pytest.mark.parametrize("rate", [0.1, 0.5, 0.9, 0.97, 0.99, 0.999, 1.0])
def test_a_wrong_guess_costs_a_bounded_factor(monkeypatch, price, rate):
    hopes, buys = counts(monkeypatch, Paced("hope", rate), Paced("sure", 0.0, price, None))
    best = min(price, np.log(1e-8) / np.log(rate) if rate < 1 else np.inf)
    assert hopes + price * buys < 3 * best
    assert hopes <= price + 1


def test_a_stalled_iteration_gives_way_to_the_next_which_starts_from_its_iterate(monkeypatch):
    stalling, quick = Paced("stalling", 0.1, stalls_after=3), Paced("quick", 0.11, setup=20)
    assert counts(monkeypatch, quick, stalling) == [6, 3]
    assert quick.starts == pytest.approx([1e-3])


def test_a_stall_ends_a_method_and_not_the_solve(monkeypatch):
    stalling, direct = Paced("stalling", 0.1, stalls_after=2), Paced("sure", 0.0, 1e6, None)
    assert counts(monkeypatch, stalling, direct) == [2, 1]


def test_without_a_sure_method_a_hope_goes_on_while_it_makes_progress(monkeypatch):
    assert counts(monkeypatch, Paced("slow", 0.997))[0] > 6000
    monkeypatch.setattr(methods, "METHODS", (Paced("stuck", 0.99999),))
    with pytest.warns(ttgpu.ConvergenceWarning, match="Stalled.*Tried: stuck"):
        assert ttgpu.solve(IDENTITY, F).iterations < 1000


RACES = [
    (grids.three_terms, 24),
    (grids.helmholtz, 60, 20),
    (grids.recirculation, 60, 0.005),
    (grids.plate, 70),
    (grids.inclusion, 70, 1e4),
    (grids.fill_hole, 60),
    (grids.two_kernels, 70),
    (grids.graph_alignment, 450),
    (grids.layered_cube, 18),
    (chains.heisenberg, 10, -0.51),
    (chains.lindblad, 5, 10),
    (chains.tandem_queues, 4, 8),
    (literature.kramers, 70),
    (literature.mortality_surface, 90, 30),
    (literature.super_resolution, 32),
]


@pytest.mark.parametrize("row", RACES, ids=lambda row: row[0].__name__)
def test_ordinary_problems_are_solved_and_no_square_one_is_squared(row):
    race = row[0](*row[1:])
    results = race.ours(seed=0)
    is_square = row[0].__name__ not in ("fill_hole", "mortality_surface", "super_resolution")
    assert race.miss(results, None if is_square else race.obvious()) <= 1
    assert not (is_square and re.search(r"lsqr|amen($| )", results[0].method))
    assert race.ours(seed=0)[0].history == results[0].history


def test_a_singular_square_system_gets_the_least_norm_solution_by_any_way(rng):
    terms = random_terms(rng, (24, 24), (24, 24), 3)
    projector = np.eye(24) - np.full((24, 24), 1 / 24)
    terms = [
        [a @ projector / 6, b / 6 + 3 * np.eye(24) * (i == 0)] for i, (a, b) in enumerate(terms)
    ]
    for rhs in (normal(rng, (24, 24)), (matrix(terms) @ normal(rng, 576)).reshape(24, 24)):
        assert error(ttgpu.solve(terms, rhs).x.full(), least_squares(terms, rhs)) < 1e-5


def test_direct_takes_an_exact_method_where_the_plan_would_iterate(device):
    terms, rhs = gallery.convection_diffusion(16)
    terms.append([scipy.sparse.diags_array(np.arange(16.0))] * 3)
    exact = np.linalg.solve(matrix(terms), rhs.full().ravel())
    result = ttgpu.solve(terms, rhs, method="direct", rtol=1e-12, device=device)
    assert result.method == "direct" != ttgpu.solve(terms, rhs).method
    assert error(np.asarray(result.x).ravel(), exact) < 1e-12


def test_direct_refuses_at_once_with_the_size():
    with pytest.raises(MemoryError, match=r"No exact method.*needs .* but cpu has .*method='auto'"):
        ttgpu.solve(*planted(12, 3, 10, 8, 2)[:2], method="direct")


def test_a_failure_says_what_was_tried_and_what_would_be_sure(monkeypatch, only, rng):
    monkeypatch.setattr(place, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**7)
    only("CG", "LU")
    terms, rhs = normal(rng, (3, 2, 36, 36)), normal(rng, (36, 36))
    with pytest.warns(ttgpu.ConvergenceWarning, match="Tried: bicgstab.*dense LU, needs 27 MB"):
        ttgpu.solve(terms, rhs, seed=0)


def test_a_factorisation_that_runs_out_of_memory_leaves_the_rest(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    race = grids.inclusion(40, 10)
    assert race.ours()[0].method.endswith("direct")
    monkeypatch.setattr(scipy.sparse.linalg, "splu", exhausted)
    assert race.miss(race.ours(), None) <= 1


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on the address space")
def test_under_a_cap_a_factorisation_that_needs_more_gives_way_or_is_refused():
    script = """
import resource, psutil, ttgpu
from bench.gauntlet import grids
race = grids.layered_cube(40)
limit = psutil.Process().memory_info().vms + 5 * 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert race.miss(race.ours(), None) <= 1
try:
    race.ours(method="direct")
except MemoryError as error:
    print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert re.search(r"sparse LU, needs .* GB, but cpu has 0\.\d+ GB free", said)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_control_group_counts(monkeypatch, tmp_path, line, folder, names):
    (group := tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"2:cpu:/\n{line}\n")
    (group / names[0]).write_text("max\n")
    for name, text in zip((*names[:2], "memory.stat"), ("9000", "4000", f"{names[2]} 500")):
        (group.parent / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_limited_groups", memory._limited_groups.__wrapped__)
    assert memory.free_bytes() == 5500


CYCLES = {
    "sparse LU": lambda: grids.fill_hole(40).ours,
    "Schur": lambda: grids.sylvester(150).ours,
    "several methods": lambda: grids.three_terms(32).ours,
    "damping": lambda: grids.damping_path(100, 2).ours,
    "projection": lambda p=gallery.heat_gramian: lambda: ttgpu.solve(*p(40), rtol=1e-4),
    "AMEn": lambda: lambda: ttgpu.solve(*planted(6, 3, 60, 12, 5)[:2]),
    "LSQR": lambda: lambda: grids.sylvester(150).ours(method="lsqr"),
    "sketch": lambda: lambda: ttgpu.solve(*planted(2, 2, 900, 12, 5)[:2], sketch="srht"),
}


def share_held_after(solve):
    gc.disable()
    tracemalloc.start()
    try:
        solve()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    return held / peak


@pytest.mark.parametrize("name", CYCLES)
def test_a_solve_frees_its_arrays_without_the_garbage_collector(name):
    """A cycle shows every time. Caches and other threads can allocate during any one solve."""
    solve = CYCLES[name]()
    assert any(share_held_after(solve) < 0.05 for _ in range(4))


def test_explain_marks_the_method_that_starts_and_factorises_nothing(monkeypatch):
    terms, rhs = gallery.convection_diffusion(20)
    for module, name in (
        (scipy.sparse.linalg, "splu"),
        (scipy.linalg, "schur"),
        (np.linalg, "eigh"),
    ):
        monkeypatch.delattr(module, name)
    text = str(ttgpu.explain(terms, rhs))
    assert "A square system in 20 x 20 x 20 unknowns" in text
    assert re.search(r"mode 1, 20 x 20: 2 identity, 1 dense; Hermitian; a pencil", text)
    assert re.search(r"-> Schur form of each mode +direct +[\d.]+ ms +[\d.]+ MB", text)
    assert re.search(r"dense QR +no: L is not tall", text)
    assert all(method.title in text for method in methods.METHODS)


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({}, "AMEn on the normal equations"),
        ({"method": "lsqr", "damp": 1, "seed": 0}, "LSQR"),
        ({"sketch": ttgpu.SRHT(9), "max_rank": 3}, "AMEn on the normal equations"),
    ],
)
def test_explain_takes_the_options_of_solve(device, options, first):
    text = repr(ttgpu.explain(*planted(40, 3, 30, 8, 2)[:2], device=device, **options))
    assert re.search(f"-> {first}  ", text)
    assert "8^40 unknowns" in text and "shortened from 30 rows" in text


def test_explain_refuses_what_solve_refuses():
    with pytest.raises(TypeError, match="tolerance"):
        ttgpu.explain(IDENTITY, F, tolerance=1)
    with pytest.raises(ValueError, match="rtol"):
        ttgpu.explain(IDENTITY, F, rtol=-1)


def test_explain_takes_a_masked_array_as_solve_does(rng):
    masked = np.ma.array(np.ones((9, 9, 9)), mask=rng.random((9, 9, 9)) < 0.7)
    text = str(ttgpu.explain([[None] * 3], masked, max_rank=2))
    assert f"A fit of 9 x 9 x 9 unknowns to {masked.count()} samples" in text
