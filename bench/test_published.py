"""Published systems with many modes, beside torchTT's C++ AMEn at the same true residual."""

import pytest

import ttgpu
from ttgpu import KroneckerSum, TensorTrain

from . import peers, real
from .gauntlet.race import apart
from .problems import relative_error

# The residual to reach, which for a quantized system is its authors'; and torchTT's best settings,
# of its three preconditioners and of max_full from 100 to 2000.
SYSTEMS = {
    "Cascade": (1e-6, [{"eps": 1e-6}, {"eps": 2e-6}, {"eps": 2e-6, "preconditioner": "c"}]),
    "Quantized ex2.1_6-8": (
        2.8e-6,
        [{"eps": 2.8e-6}, {"eps": 4e-6}, {"eps": 4e-6, "max_full": 100}],
    ),
    "Quantized ex2_6-10": (2.1e-6, [{"eps": e, "max_full": 2000} for e in (2.1e-6, 8e-6)]),
    "Quantized ex3": (
        8.5e-6,
        [{"eps": 4e-6, "max_full": 100, "preconditioner": "c"}, {"eps": 4e-6, "max_full": 100}],
    ),
}


def problem(name):
    if name == "Cascade":
        terms, F = real.cascade()
        return KroneckerSum(terms), F
    return real.quantized(name.split()[1])[:2]


@pytest.mark.parametrize("contender", ["ttgpu", "ttgpu and its normal residual"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_ours(timed, note, name, contender):
    operator, F = problem(name)
    given = operator.terms if name == "Cascade" else operator.cores

    def solved():
        fresh = given if name == "Cascade" else ttgpu.TensorTrainMatrix(given)
        result = ttgpu.solve(fresh, F, rtol=SYSTEMS[name][0], seed=0)
        assert contender == "ttgpu" or result.normal_residual_norm > 0
        return result.x

    x = timed(name, contender, solved, 3 if contender == "ttgpu" else 1)
    note(residual=(residual := relative_error(operator @ x, F)), rank=max(x.ranks))
    assert residual <= SYSTEMS[name][0]


@pytest.mark.parametrize(
    ("name", "options"), [(n, o) for n, (_, settings) in SYSTEMS.items() for o in settings], ids=str
)
def test_torchtt(timed, note, name, options):
    """It is given its operator as a train, whose assembly is not timed."""
    operator, F = problem(name)
    cores = real.cascade_as_train().cores if name == "Cascade" else operator.cores
    contender, rounds = f"torchTT {options}", 2 if name == "Cascade" or "2.1_" in name else 1
    x = timed(name, contender, lambda: peers.torchtt_system(cores, F.cores, **options), rounds)
    x = TensorTrain(x)
    note(residual=(residual := relative_error(operator @ x, F)), rank=max(x.ranks))
    if residual > SYSTEMS[name][0]:
        note(contender=f"too inexact: {contender}")


@pytest.mark.parametrize("contender", ["ttgpu", "CG by hand"])
def test_sugar(timed, check, contender):
    """The peer's tolerance is the one that gives ttgpu's error in X."""
    terms, Y, penalties = real.sugar_with_penalties()
    differences = [penalty[0][j] for j, penalty in enumerate(penalties)]
    solvers = {
        "ttgpu": lambda: ttgpu.solve(terms, Y, penalties=penalties).x.full(),
        "CG by hand": lambda: peers.smoothing_by_cg(terms[0], Y, differences, 2e-8),
    }
    X = timed("Sugar", contender, solvers[contender], 10)
    exact = peers.smoothing_by_cg(terms[0], Y, differences, 1e-14)
    check(1e-6, error=apart(X, exact))
