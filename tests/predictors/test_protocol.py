"""A predictor that shares no code with interpolation works in every part of a model."""

from dataclasses import dataclass

import numpy as np
import pytest

import dask_rom
from dask_rom.errors import InputError
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.protocol import Cost, Estimate, LeftOut, TrainingRuns
from dask_rom.predictors.registry import PREDICTORS, PredictorKind
from tests.support import relative_error, waves


@dataclass
class Line:
    kind, cost, settings = "line", Cost.ROW, None
    runs: TrainingRuns
    terms: np.ndarray

    @property
    def scaling(self):
        return ParameterScaling(self.runs.design)

    @property
    def left_out(self):
        misses = self.runs.coefficients - self.coefficients(self.runs.design.points)
        errors = np.linalg.norm(misses, axis=1) / np.linalg.norm(self.runs.coefficients, axis=1)
        return LeftOut(self.runs.coefficients - misses, errors, 10 * errors)

    def coefficients(self, points):
        return points * self.terms[0] + self.terms[1]

    def estimate(self, points, coefficients):
        errors = np.full(len(points), self.left_out.errors.mean())
        return Estimate(errors, 0 * errors, errors, errors, errors, 10 * errors)

    def describe(self):
        return "a straight line"

    def to_arrays(self):
        return {}, {"terms": self.terms}

    @classmethod
    def from_arrays(cls, runs, settings, arrays, earlier):
        return cls(runs, arrays["terms"])


def check(design, layout, fixed):
    if len(design.columns) != 1:
        raise InputError("A line takes one parameter.")


def fit(runs, options):
    [a] = runs.layout.design.columns.values()
    fields = {name: runs.of_field(name) for name in options.rivals}
    return {name: Line(own, np.polyfit(a, own.coefficients, 1)) for name, own in fields.items()}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PREDICTORS, "line", PredictorKind(f"{__name__}:Line", __name__))


def test_another_predictor_is_checked_and_tried_only_by_name():
    assert dask_rom.fit(waves()).predictors == {"u": "interpolation"}
    with pytest.raises(InputError, match="one parameter"):
        dask_rom.fit(waves().assign_coords(b=lambda runs: runs.a**2), predictor="line")


def test_another_predictor_that_breaks_only_loses(monkeypatch):
    def singular(runs, options):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setitem(globals(), "fit", singular)
    with pytest.warns(dask_rom.DaskRomWarning, match='predictor="line" failed.*singular'):
        assert dask_rom.fit(waves(), predictor="line").predictors == {"u": "interpolation"}


def test_another_predictor_is_saved_validated_and_reported(tmp_path):
    snapshots = waves()
    dask_rom.fit(snapshots, tol=1e-10, predictor="line").save(tmp_path / "m.zarr")
    model = dask_rom.load(tmp_path / "m.zarr")
    slope, offset = np.polyfit(snapshots.a, snapshots.u.values.reshape(7, -1), 1)
    assert relative_error(model.predict({"a": 1.1}).u.values.ravel(), 1.1 * slope + offset) < 1e-9
    np.testing.assert_allclose(model.validate().error, model.validate(snapshots).error, rtol=1e-6)
    assert 1 < model.suggest()[0]["a"] < 2.5
    dask_rom.write_report(model, tmp_path / "report.html")
    assert "a straight line" in (tmp_path / "report.html").read_text()
