"""A predictor that shares no code with interpolation works in every part of a model."""

from dataclasses import dataclass, replace

import numpy as np

import dask_rom
from dask_rom.model.model import fitted_of
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.kinds import PREDICTORS
from dask_rom.predictors.protocol import Estimate, LeftOut, TrainingRuns
from tests.support import relative_error, waves


@dataclass
class Line:
    kind = "line"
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
    def from_arrays(cls, runs, settings, arrays):
        return cls(runs, arrays["terms"])


def test_another_predictor_is_saved_validated_and_reported(tmp_path, monkeypatch):
    monkeypatch.setitem(PREDICTORS, "line", Line)
    snapshots = waves()
    fitted = fitted_of(dask_rom.fit(snapshots, tol=1e-10))
    runs = fitted.fields["u"].runs
    line = Line(runs, np.polyfit(snapshots.a, runs.coefficients, 1))
    fields = {"u": replace(fitted.fields["u"], predictor=line)}
    dask_rom.Model(replace(fitted, fields=fields)).save(tmp_path / "m.zarr")
    model = dask_rom.load(tmp_path / "m.zarr")
    slope, offset = np.polyfit(snapshots.a, snapshots.u.values.reshape(7, -1), 1)
    assert relative_error(model.predict({"a": 1.1}).u.values.ravel(), 1.1 * slope + offset) < 1e-9
    np.testing.assert_allclose(model.validate().error, model.validate(snapshots).error, rtol=1e-6)
    assert 1 < model.suggest()[0]["a"] < 2.5
    dask_rom.write_report(model, tmp_path / "report.html")
    assert "a straight line" in (tmp_path / "report.html").read_text()
