"""A kind of parameter that shares no code with numbers works from `fit` to `validate`."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom.errors import InputError, check_known
from dask_rom.parameters import space
from dask_rom.parameters.design import read_design
from dask_rom.parameters.kinds import KINDS
from dask_rom.parameters.scaling import ParameterScaling


@dataclass
class OneHot:
    name: str
    values: np.ndarray

    @classmethod
    def of(cls, name, runs):
        return cls(name, np.array(runs.values.tolist())) if runs.dtype.kind in "UOT" else None

    @property
    def levels(self):
        return np.unique(self.values)

    @property
    def columns(self):
        return tuple(f"{self.name}={level}" for level in self.levels)

    def encode(self, values):
        check_known(self.name, np.ravel(values).tolist(), self.levels.tolist())
        return np.asarray(values)[..., None] == self.levels

    def decode(self, columns):
        return self.levels[columns.argmax(axis=1)]

    def label(self, value, digits):
        return value

    def span(self, digits):
        return " or ".join(self.levels)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(space, "KINDS", [*KINDS, OneHot.of])


def cooling(metals, rates):
    runs = xr.Dataset(coords={"metal": ("run", metals), "a": ("run", rates)})
    runs = runs.assign_coords(time=np.linspace(0, 1, 5), x=np.linspace(0, 1, 7))
    gain = xr.DataArray([{"iron": 1, "lead": 2, "tin": 4}[metal] for metal in metals], dims="run")
    return runs.assign(u=gain * np.exp(-runs.a * runs.time) * (1 + runs.x))


RUNS = cooling(["iron", "lead", "tin"] * 8, np.linspace(1, 2, 8).repeat(3))


def test_a_space_encodes_decodes_samples_labels_and_measures():
    design = read_design(RUNS, ["metal", "a"])
    rows, is_batch = design.space.encode({"metal": ["tin", "iron"], "a": 1.5})
    assert (rows.tolist(), is_batch) == ([[0, 0, 1, 1.5], [1, 0, 0, 1.5]], True)
    assert design.space.point(rows[0]) == {"metal": "tin", "a": 1.5}
    assert design.label(1) == "run 1 (metal=lead, a=1)"
    scaling = ParameterScaling(design)
    assert np.linalg.norm(np.diff(scaling.centred(rows), axis=0)) == pytest.approx(2**0.5)
    assert scaling.points(np.array([[0.1, 0.2, -0.3, 0.25]])).tolist() == [[0, 1, 0, 1.75]]
    with pytest.raises(InputError, match="Unknown metal 'gold'.*iron, lead, tin"):
        design.space.encode({"metal": "gold", "a": 1})


def test_another_kind_is_fitted_saved_predicted_validated_and_suggested(tmp_path):
    dask_rom.fit(RUNS, parameters=["metal", "a"]).save(tmp_path / "model.zarr")
    model, truth = dask_rom.load(tmp_path / "model.zarr"), cooling(["tin"], [1.37])
    predicted = model.predict({"metal": "tin", "a": 1.37})
    assert predicted.metal == "tin"
    np.testing.assert_allclose(predicted.u, truth.u[0], rtol=5e-3)
    errors = model.validate(truth)  # whose runs have only one of the metals
    assert errors.error < 5e-3
    assert errors.metal == "tin"
    assert "metal iron or lead or tin; a 1 to 2" in repr(model)
    assert model.suggest()[0]["metal"] in ("iron", "lead", "tin")


def test_another_kind_takes_every_option_of_a_fit():
    model = dask_rom.fit(RUNS, parameters=["metal", "a"], tol="auto")
    assert model.tol != 1e-4
    assert "untested" not in repr(model)
    again = dask_rom.fit(RUNS, parameters=["metal", "a"], interpolation=model.interpolation["u"])
    assert again.interpolation == model.interpolation


@pytest.mark.parametrize(
    "use",
    [
        dask_rom.sensitivity,
        dask_rom.plot_error_over_parameters,
        lambda model: model.gradient({"metal": "tin", "a": 1.5}),
        lambda model: dask_rom.write_report(model, "report.html"),
    ],
)
def test_what_needs_numbers_refuses_another_kind(use, workdir):
    with pytest.raises(InputError, match="needs parameters that are numbers, unlike 'metal'"):
        use(dask_rom.fit(RUNS, parameters=["metal", "a"]))
