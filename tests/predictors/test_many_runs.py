import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RBFInterpolator

import dask_rom
from dask_rom import DaskRomError, fit
from dask_rom.predictors.interpolation import patches
from dask_rom.predictors.interpolation.patches import Patches
from tests.support import relative_error


@pytest.fixture(autouse=True)
def small_patches(monkeypatch):
    monkeypatch.setattr(patches, "MOST_RUNS_AT_ONCE", 200)
    monkeypatch.setattr(patches, "_RUNS_PER_PATCH", 150)


def family(points):
    u = 2 + np.sin(3 * points[:, :1] * np.linspace(0, 1, 8) + 3 * points[:, 1:])
    return xr.Dataset(
        {"u": (("run", "x"), u)}, {"a": ("run", points[:, 0]), "b": ("run", points[:, 1])}
    )


@pytest.mark.parametrize("levels", [2, 3, 30, 10**9])
def test_patches_are_small_and_their_weights_sum_to_one(levels):
    rng = np.random.default_rng(0)
    runs = np.unique(
        rng.integers(levels, size=(900, 2 if levels > 3 else 10)) / (levels - 1), axis=0
    )
    tree = Patches.of(runs, np.ones(runs.shape[1]))
    assert max(len(inside) for inside, _ in tree.cover(runs)) <= 150
    points, total = rng.uniform(-1, 2, (500, runs.shape[1])), np.zeros(500)
    for inside, weights in tree.cover(points):
        total[inside] += weights
    np.testing.assert_allclose(total, 1)


def test_a_model_in_patches_is_about_as_good_as_one_system_and_knows_it(tmp_path):
    rng = np.random.default_rng(0)
    points, unseen = rng.random((600, 2)), rng.uniform(0.02, 0.98, (1000, 2))
    runs, truth = family(points), family(unseen)
    settings = dask_rom.Interpolation("cubic", length_scales={"a": 1, "b": 1}, ridge=0)
    fit(runs, tol=1e-10, interpolation=settings).save(tmp_path / "m.zarr")
    model = dask_rom.load(tmp_path / "m.zarr")
    whole = RBFInterpolator(points, runs.u.values, kernel="cubic")(unseen)
    predicted = model.predict({"a": unseen[:, 0], "b": unseen[:, 1]}).u
    assert relative_error(predicted, truth.u) < 2 * relative_error(whole, truth.u)
    measured = model.validate(truth).error.median()
    assert measured / 2 < model.validate().error.median() < 2 * measured
    line = model.predict({"a": np.linspace(0.1, 0.9, 4001), "b": 0.5}).u
    assert abs(line.diff("run", n=2)).max() < 2e-6  # no jump between patches


@pytest.mark.slow
def test_small_runs_share_tasks_and_a_checkpoint_gives_each_back(tmp_path):
    runs = family(np.random.default_rng(0).random((90, 2)))
    runs.to_zarr(tmp_path / "source.zarr", zarr_format=2)
    stored = dask_rom.ingest(tmp_path / "source.zarr", tmp_path / "runs.zarr")
    first = fit(stored, checkpoint=tmp_path / "saved", interpolation="cubic")
    for file in sorted(tmp_path.glob("saved/_dask_rom/compressed/*"))[::3]:
        file.unlink()
    again = fit(stored, checkpoint=tmp_path / "saved", interpolation="cubic")
    assert np.array_equal(*(model.predict({"a": 0.5, "b": 0.5}).u for model in (first, again)))
    assert again.validate(stored).error.max() <= 1e-4


def test_too_many_runs_are_refused_at_once():
    with pytest.raises(DaskRomError, match="100,001 runs, and a model takes at most 100,000"):
        fit(family(np.random.default_rng(0).random((100_001, 2))))
