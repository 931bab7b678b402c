"""Tiles are made small, so that small data has many."""

import dask
import pytest

from dask_rom.compression import routes
from dask_rom.compression.plan import Form
from dask_rom.compression.tiles import long_factor, tiling


@pytest.fixture
def scratch(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture(params=[Form.SPACE, Form.RUN], ids=lambda form: form.name)
def form(request, monkeypatch):
    def forms_for(field, _runs):
        has_both = field.tensor_shape[0] > 1 and len(field.tensor_shape) > 1
        return [request.param if has_both else Form.RUN]

    monkeypatch.setattr(routes, "forms_for", forms_for)
    monkeypatch.setattr(tiling, "TILE_CELLS", 24)
    return request.param


@pytest.fixture
def never_loaded(monkeypatch):
    monkeypatch.setattr(long_factor, "_RESIDENT_BYTES", 0)
