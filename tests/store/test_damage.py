"""One thing at a time is damaged. The answer is then right, or an error that names the store."""

import json
import random
import re
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import dask_rom
from dask_rom import DaskRomError
from tests.support import waves


def runs():
    snapshots = waves((1, 1.5, 2, 2.5), shape=(4, 5, 3)).assign_coords(area=lambda ds: 1 + ds.x)
    snapshots["u"] = snapshots.u.where(snapshots.x > 0).assign_attrs(valid_range=[0, np.inf])
    return snapshots.assign(v=snapshots.u**2)


def ingest(path):
    return dask_rom.ingest(path.parent / "runs.nc", path).compute()


def refit(path):
    model = dask_rom.fit(runs(), checkpoint=path, interpolation="linear")
    return model.predict(model.points).compute()


USES = {
    "opened": lambda path: dask_rom.open_snapshots(path).compute(),
    "resumed": ingest,
    "model": lambda path: dask_rom.load(path).predict({"a": 1.7}).compute(),
    "checkpoint": refit,
}


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    runs().to_netcdf(folder / "runs.nc")
    ingest(folder / "opened"), ingest(folder / "resumed"), refit(folder / "checkpoint")
    (folder / "resumed/_dask_rom/runs/3.done").unlink()
    dask_rom.fit(runs(), weights="area").save(folder / "model")
    return folder


def damage(store, rng):
    files = sorted(path for path in store.rglob("*") if path.is_file())
    records = [path for path in files if "_dask_rom" in path.parts]
    file = rng.choice(rng.choice([files, records, [max(files, key=lambda p: p.stat().st_size)]]))
    content, place = bytearray(file.read_bytes()), rng.randrange(file.stat().st_size)
    digits = [match.start() for match in re.finditer(rb"[1-8]", content)] or [place]
    match how := rng.choice(["flip", "digit", "cut", "delete", "replace"]):
        case "flip":
            content[place] ^= 1 << rng.randrange(8)
        case "digit":
            content[rng.choice(digits)] ^= 1
        case "cut":
            del content[place:]
        case "replace":  # by the most similar other file
            others = [path for path in files if path.read_bytes() != content]
            content = min(
                others, key=lambda path: abs(path.stat().st_size - len(content))
            ).read_bytes()
    file.unlink() if how == "delete" else file.write_bytes(content)
    return f"{how} {file}"


@pytest.mark.parametrize("kind", USES)
@pytest.mark.slow
def test_damage_gives_no_wrong_number_and_no_traceback(intact, kind):
    rng, store, refusals = random.Random(0), intact / f"damaged-{kind}", 0
    with dask.config.set(scheduler="sync"):
        right = USES[kind](shutil.copytree(intact / kind, store))
        for _ in range(40):
            shutil.rmtree(store)
            what = damage(shutil.copytree(intact / kind, store), rng)
            try:
                assert USES[kind](store).equals(right), what
            except DaskRomError as error:
                assert str(store) in str(error), what
                refusals += 1
    assert refusals > 5


def test_metadata_is_strict_json_and_infinity_comes_back(intact):
    for file in intact.glob("[om]*/**/zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    for kind in ("opened", "model"):
        assert USES[kind](intact / kind).u.attrs["valid_range"] == [0, np.inf]
    assert xr.open_zarr(intact / "opened").u.equals(runs().u)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_note_may_be_added_to_a_store(intact, tmp_path):
    store = shutil.copytree(intact / "opened", tmp_path / "s.zarr")
    zarr.open_group(store, mode="r+").attrs["note"] = "checked"
    assert dask_rom.open_snapshots(store).attrs["note"] == "checked"


@pytest.mark.parametrize("kind", ["opened", "model"])
def test_a_store_that_lost_its_root_is_not_replaced_unasked(intact, tmp_path, kind):
    store = shutil.copytree(intact / kind, tmp_path / kind)
    (store / "zarr.json").unlink()
    before = sorted(path for path in store.rglob("*") if path.is_file())
    with pytest.raises(DaskRomError, match="--overwrite"):
        dask_rom.fit(runs()).save(store) if kind == "model" else dask_rom.ingest(
            intact / "runs.nc", store
        )
    assert sorted(path for path in store.rglob("*") if path.is_file()) == before
