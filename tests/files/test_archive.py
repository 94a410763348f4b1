import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.oracles import normal, random_cores, random_terms
from ttgpu import TensorTrain, Tucker

SAMPLES = Path(__file__).parent / "version1"


@pytest.fixture
def saved(tmp_path):
    ttgpu.save(tmp_path / "x.npz", TensorTrain.rank_one([[1, 2], [3, 4, 5]]))
    return tmp_path / "x.npz"


def test_tensors_come_back_bit_for_bit(backend, dtype, rng, tmp_path):
    cores = random_cores(rng, [2] * 12, 2, dtype)
    ttgpu.save(tmp_path / "train", backend.train(cores))
    for loaded, core in zip(ttgpu.load(tmp_path / "train").cores, cores, strict=True):
        np.testing.assert_array_equal(loaded, core, strict=True)
    tucker = Tucker(backend.put(cores[1]), [normal(rng, (3, 2), dtype) for _ in range(3)])
    ttgpu.save(str(tmp_path / "tucker.npz"), tucker)
    np.testing.assert_array_equal(
        ttgpu.load(tmp_path / "tucker.npz").full(), tucker.to("cpu").full(), strict=True
    )


@pytest.mark.parametrize("method", ["amen", ttgpu.LSQR("tucker")])
def test_a_result_comes_back_whole(rng, tmp_path, method):
    result = ttgpu.solve(
        1e100 * np.array(random_terms(rng, (4, 4), (4, 4))),
        1e150 * normal(rng, (4, 4)),
        method=method,
    )
    ttgpu.save(tmp_path / "r.npz", result)
    loaded = ttgpu.load(tmp_path / "r.npz")
    assert vars(loaded) | {"x": None} == vars(result) | {"x": None}
    assert np.array_equal(loaded.x.full(), result.x.full())


def test_files_of_version_1_still_open():
    assert np.array_equal(ttgpu.load(SAMPLES / "train.npz").full(), np.outer([1, 2j], [3, 4, 5]))
    assert np.array_equal(ttgpu.load(SAMPLES / "tucker.npz").full(), [[1, 2], [3, 4], [4, 6]])
    result = ttgpu.load(SAMPLES / "result.npz")
    assert result.x.full() == pytest.approx(np.array([[1, 2], [1.5, 2]]))
    assert (result.converged, result.method, result.device, result.iterations) == (
        True,
        "lsqr-dense",
        "cpu",
        2,
    )
    assert (result.history[0].iteration, result.history[0].rank) == (1, None)
    assert result.residual_norm == pytest.approx(61**0.5)
    assert result.error_estimate is None


def test_files_of_version_2_still_open():
    result = ttgpu.load(SAMPLES.with_name("version2") / "result.npz")
    assert result.x.full() == pytest.approx(np.array([[1, 2], [1.5, 2]]))
    assert 0 < result.error_estimate < 1e-14
    assert result.placement == {}


def test_files_of_version_3_still_open():
    result = ttgpu.load(SAMPLES.with_name("version3") / "result.npz")
    assert result.x.full() == pytest.approx(np.array([[1, 2], [1.5, 2]]))
    assert result.placement == {"reduction": "cpu", "iteration": "cpu"}
    assert result.misfit_norm is None and result.penalty_norms is None


def test_files_of_version_4_still_open():
    result = ttgpu.load(SAMPLES.with_name("version4") / "result.npz")
    assert result.x.full() == pytest.approx([2, 4])
    assert (result.misfit_norm, *result.penalty_norms) == pytest.approx((10**0.5, 2))


def test_every_truncation_is_refused(saved):
    data = saved.read_bytes()
    for length in range(0, len(data), 37):
        saved.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"x\.npz is damaged"):
            ttgpu.load(saved)


def test_a_newer_version_a_foreign_archive_and_pickles_are_refused(saved):
    for arrays, message in [
        ({"ttgpu": np.bytes_(json.dumps({"version": 5}))}, "version 5.*Upgrade"),
        ({"a": np.ones(2)}, "did not write it"),
        ({"ttgpu": np.array([{}])}, "pickled"),
    ]:
        np.savez(saved, **arrays)
        with pytest.raises(ValueError, match=message):
            ttgpu.load(saved)


@pytest.mark.parametrize(
    ("entries", "message"), [(10**13, "above the limit"), (10**9, "claims more data")]
)
def test_a_header_that_claims_too_much_is_refused_before_any_allocation(saved, entries, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (entries,)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("core_9.npy", header.getvalue())
    with pytest.raises(ValueError, match=message):
        ttgpu.load(saved)


def test_a_failed_write_leaves_the_old_file_and_no_litter(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ttgpu.save(saved, TensorTrain.rank_one([[9]]))
    assert ttgpu.load(saved).shape == (2, 3)
    assert list(saved.parent.iterdir()) == [saved]
