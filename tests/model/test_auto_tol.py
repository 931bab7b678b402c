import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import fit
from tests.support import travelling_waves, waves

pytestmark = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")


def noisy(level, runs=41):
    snapshots = waves(np.linspace(1, 2.5, runs), shape=(20, 30, 30))
    snapshots["u"] += level * np.random.default_rng(0).standard_normal(snapshots.u.shape)
    return snapshots


@pytest.mark.parametrize(
    ("make", "saving"),
    [
        (lambda: waves(np.linspace(1, 2.5, 13)), 0),
        (lambda: travelling_waves(runs=7, times=40, node=3000), 1),  # aligned, so little to spare
        (lambda: noisy(0.01), 5),
        (lambda: noisy(0.3), 5),
    ],
    ids=["smooth", "moving", "faint noise", "loud noise"],
)
def test_auto_costs_at_most_five_percent_on_runs_held_out(make, saving):
    runs = make()
    training, test = runs.isel(run=slice(0, None, 2)), runs.isel(run=slice(1, None, 2))
    chosen, exact = fit(training, tol="auto"), fit(training, tol=1e-10)
    errors = [model.validate(test).error.mean() for model in (chosen, exact)]
    assert errors[0] <= 1.05 * errors[1]
    assert chosen.validate(training).error.max() <= chosen.tol
    sizes = [1 - model.validate().memory_saved for model in (chosen, fit(training))]
    assert saving * sizes[0] <= sizes[1]


def test_the_summary_names_a_looser_tol_only_where_it_would_lose_nothing():
    assert 'tol="auto"' in repr(
        fit(travelling_waves(runs=5, times=60, node=300), predictor="interpolation")
    )
    assert "auto" not in repr(fit(waves()))


def test_too_few_runs_keep_the_default():
    assert fit(waves((1, 2)), tol="auto").tol == 1e-4


@pytest.mark.parametrize("mode", [[], ["--no-snapshots"]])
@pytest.mark.slow
def test_the_command_says_what_it_chose_and_can_be_repeated(cli, mode):
    for _ in range(2):
        printed = cli("run", "study.toml", "--out", "out", "--tol", "auto", *mode).out
        assert f"tol {dask_rom.load('out/model.zarr').tol:g}" in printed
    assert "--tol" in cli("run", "study.toml", "--out", "out", "--tol", "atuo", status=2).err


def test_a_sharp_front_is_not_taken_for_noise():
    def runs(mu):
        data = xr.Dataset(coords={"mu": ("run", mu), "x": np.linspace(0, 1, 400)})
        return data.assign(u=np.tanh(30 * (data.x - 0.2 - 0.6 * data.mu)).transpose("run", "x"))

    training, test = runs(np.r_[np.linspace(0, 0.5, 20), 1]), runs(np.linspace(0.01, 0.49, 9))
    chosen, exact = (fit(training, tol=tol).validate(test).error.mean() for tol in ("auto", 1e-10))
    assert chosen <= 1.05 * exact


def test_a_short_last_block_does_not_hide_the_noise():
    axes = {"time": np.linspace(0, 1, 40), "x": np.linspace(0, 1, 50), "y": np.linspace(0, 1, 50)}
    runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 8)), **axes})
    u = np.sin(3 * runs.a * runs.x + runs.time) * np.exp(-runs.y * runs.a * runs.time)
    u = u.transpose("run", "time", ...)
    runs["u"] = u + 0.003 * np.random.default_rng(0).normal(size=u.shape)
    tols = [fit(one, tol="auto").tol for one in (runs, runs.chunk(time=35))]
    assert tols[1] == pytest.approx(tols[0], rel=0.2)
