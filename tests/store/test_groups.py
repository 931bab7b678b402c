"""What we write chunk by chunk is ordinary Zarr, and what is damaged is never read."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr

from dask_rom import DaskRomError
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.store.arrays import ArraySpec
from dask_rom.store.bundles import read_bundle, write_bundle
from dask_rom.store.drivers.disk import thread_buffer
from dask_rom.store.groups import read_group, write_group
from dask_rom.store.location import Location
from dask_rom.store.ownership import claim, kind_of

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "values",
    [RNG.random((3, 70_001)), np.zeros((5, 7), "f4"), RNG.random((4, 3)) > 0.5, np.float64(3)],
    ids=["raw", "zeros", "mask", "scalar"],
)
def test_zarr_and_xarray_read_what_we_write(tmp_path, values):
    dims, chunks = ("a", "b")[: values.ndim], tuple(n - 1 for n in values.shape)
    spec = ArraySpec(dims, values.shape, chunks, values.dtype.name, {"units": "m"})
    coordinates = xr.Dataset(coords={"label": ("c", ["x", "é"])}, attrs={"title": "t"})
    write_group(location := Location.of(tmp_path), coordinates, {"u": spec}, {}, {"u": values})
    assert np.array_equal(zarr.open_array(tmp_path / "u", mode="r")[...], values)
    assert xr.open_zarr(tmp_path).u.attrs == {"units": "m"}
    found, arrays = read_group(
        location, json.loads((tmp_path / "zarr.json").read_text()), is_sealed=True
    )
    xr.testing.assert_equal(found, coordinates)
    assert np.array_equal(arrays["u"].read(), values)


def test_any_damage_to_a_parcel_is_noticed(tmp_path):
    arrays = {"a": RNG.random((2, 3)), "names": np.array(["x", "yz"]), "none": np.empty(0, bool)}
    write_bundle(file := Location.of(tmp_path / "one"), arrays)
    np.testing.assert_equal(read_bundle(file), arrays)
    content = file.read()
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(DaskRomError, match="damaged"):
        read_bundle(file.sibling("other"))
    for place in range(len(content)):
        file.write(content[:place], bytes([content[place] ^ 4]), content[place + 1 :])
        with pytest.raises(DaskRomError, match="damaged"):
            read_bundle(file)


@pytest.mark.parametrize("url", ["{}/file", "memory://{}/file"])
def test_a_tile_file_gives_back_any_of_its_tiles_and_no_others(tmp_path, url):
    tiles, location = [RNG.random((3, n)) for n in (5, 2, 4)], Location.of(url.format(tmp_path))
    (file := TileFile(location, 3, "<f8", "ours")).write(iter(tiles))
    np.testing.assert_equal(file.read([5, 2, 4], range(1, 3), thread_buffer), tiles[1:])
    with pytest.raises(DaskRomError, match="damaged"):
        TileFile(location, 3, "<f8", "theirs").read([5, 2, 4], range(1), thread_buffer)
    location.write(location.read()[:-1])
    with pytest.raises(DaskRomError, match="damaged"):
        file.read([5, 2, 4], range(2, 3), thread_buffer)


def test_a_store_has_one_writer_at_a_time(tmp_path):
    location = Location.of(tmp_path / "m.zarr")
    with claim(location, "model"), pytest.raises(DaskRomError, match="being written by"):
        claim(location, "model").__enter__()
    with claim(location, "model"):
        assert kind_of(location) == "model"


def test_a_write_that_fails_leaves_the_earlier_content(tmp_path):
    (file := Location.of(tmp_path / "file")).write(b"earlier")
    with pytest.raises(DaskRomError, match="Cannot write"):
        file.write_stream(bytes([1 // n]) for n in (1, 0))
    assert (file.read(), Location.of(tmp_path).names()) == (b"earlier", ["file"])
