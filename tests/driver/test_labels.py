"""pandas and xarray objects are taken by position, so labels that disagree are refused."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import ttgpu
from tests.backends import needs
from tests.oracles import error

YEARS, AGES = np.arange(2000, 2009), np.linspace(0.5, 90, 9)
V = np.vander(np.linspace(-1, 1, 9), 3)
VALUES, WEIGHTS = np.random.default_rng(0).random((2, 9, 9))


def frame(values, index=YEARS, columns=AGES):
    return needs("pandas").DataFrame(values, index, columns)


def data_array(values):
    return needs("xarray").DataArray(values, {"year": YEARS, "age": AGES})


def fit(F, weights):
    return ttgpu.solve([[V, V]], F, weights=weights).x.full()


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("of_weights", [frame, data_array])
@pytest.mark.parametrize("of_f", [frame, data_array])
def test_the_call_that_a_refusal_names_gives_the_right_fit(of_f, of_weights, axis):
    F, weights = of_f(VALUES), of_weights(WEIGHTS)
    reverse = (slice(None),) * axis + (slice(None, None, -1),)
    weights = getattr(weights, "iloc", weights)[reverse]
    with pytest.raises(ValueError, match=f"axis {axis}.* of weights.* of F") as refusal:
        fit(F, weights)
    call = str(refusal.value).split("Align them with ")[1].split(", or pass")[0]
    assert error(fit(F, eval(call)), fit(VALUES, WEIGHTS)) < 1e-12


def test_other_labels_and_swapped_axes_are_refused():
    for index in (YEARS + 1, YEARS + 100, list("abcdefghi")):
        with pytest.raises(ValueError, match="axis 0 of weights"):
            fit(frame(VALUES), frame(WEIGHTS, index))
    with pytest.raises(ValueError, match=r"weights\.transpose\('year', 'age'\)"):
        fit(data_array(VALUES), data_array(WEIGHTS).T)
    with pytest.raises(ValueError, match="axis 0 of weights"):
        fit(frame(VALUES, None).iloc[::-1], frame(WEIGHTS, None))


def test_labels_that_agree_or_are_absent_pass():
    dates = np.arange(9).astype("datetime64[D]")
    for F, weights in [
        (frame(VALUES), frame(WEIGHTS, YEARS.astype(str), AGES.astype("float32"))),
        (frame(VALUES), frame(WEIGHTS, None, None)),
        (frame(VALUES), data_array(WEIGHTS)),
        (frame(VALUES, dates), frame(WEIGHTS, dates.astype("datetime64[ns]"))),
        (data_array(VALUES), needs("xarray").DataArray(WEIGHTS)),
        (frame(VALUES), WEIGHTS),
    ]:
        assert error(fit(F, weights), fit(VALUES, WEIGHTS)) < 1e-12


def test_every_entry_point_looks_at_them():
    F, W, names = frame(VALUES), frame(WEIGHTS).iloc[::-1], list("abc")
    basis, X = frame(V, YEARS, names), frame(np.eye(3), names, names)
    y, rows = F.iloc[:, 0], frame(np.zeros((9, 1), int), YEARS, None)
    for call in [
        lambda: ttgpu.explain([[V, V]], F, weights=W),
        lambda: ttgpu.solve_many([[V, V]], [VALUES, F], weights=W),
        lambda: ttgpu.tune([[V, V]], F, weights=W),
        lambda: ttgpu.factorize([[V, V]], weights=W).solve(F),
        lambda: ttgpu.Penalty([[V, V]], F, W),
        lambda: ttgpu.solve([[basis.iloc[::-1], V]], F),
        lambda: ttgpu.solve([[basis, V], [basis.iloc[:, ::-1], V]], F),
        lambda: ttgpu.solve([[basis, V]], F, penalties=[[[X.iloc[:, ::-1], None]]]),
        lambda: ttgpu.solve([[basis, V]], F, x0=X.iloc[::-1]),
        lambda: ttgpu.solve([[basis, V]], F, bounds=(X.iloc[::-1], None)),
        lambda: ttgpu.solve([[V, basis.iloc[::-1]]], ttgpu.Samples(y)),
        lambda: ttgpu.solve([[V]], pickle.loads(pickle.dumps(ttgpu.Samples(y))), weights=y[::-1]),
        lambda: ttgpu.Samples(y, rows.iloc[::-1], (1,)),
    ]:
        with pytest.raises(ValueError, match=r"labels on axis.*reindex"):
            call()


def test_a_lagged_regressor_only_warns():
    y = frame(VALUES)
    with pytest.warns(UserWarning, match=r"terms\[0\]\[0\]\.to_numpy"):
        x = ttgpu.solve([[y.iloc[:-1, :3], None]], y.iloc[1:]).x.full()
    assert error(x, np.linalg.lstsq(VALUES[:-1, :3], VALUES[1:])[0]) < 1e-10


def test_neither_library_is_imported():
    program = "import sys, ttgpu; ttgpu.solve([[None]], [1], weights=[2]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "ttgpu" in modules and not {"pandas", "xarray"} & set(modules)


@pytest.mark.parametrize("kind", ["zones", "units", "large integers"])
def test_labels_are_compared_by_value(rng, kind):
    pd = needs("pandas")
    days, spans = pd.date_range("2024", periods=6, tz="UTC"), pd.to_timedelta(np.arange(6), "D")
    own, other = {
        "zones": (days, days.tz_convert("Asia/Tokyo")),
        "units": (spans.as_unit("us"), spans.as_unit("ns")),
        "large integers": [pd.Index(10**18 + np.arange(6))] * 2,
    }[kind]
    A, F = rng.random((6, 2)), pd.DataFrame(rng.random((6, 3)), own)
    assert ttgpu.solve([[pd.DataFrame(A, other), None]], F).converged
    with pytest.raises(ValueError, match="Align them"):
        ttgpu.solve([[pd.DataFrame(A, other[::-1]), None]], F)
