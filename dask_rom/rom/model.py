"""The reduced model, as users hold it."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import format_point, warn
from dask_rom.rom import summary, validation
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.layout import ESTIMATE_PREFIX, Sampling, read_sampling, with_run_dim
from dask_rom.rom.model_file import Contents, read_model, write_model
from dask_rom.rom.prediction import Points, extrapolation, lazy_variable, read_points
from dask_rom.rom.suggestion import suggest_points
from dask_rom.store.location import Location, StorageOptions, Url


class Model:
    """Predicts fields at any parameter values. Made by `fit` or `load`, and never changed."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._layout, self._surrogates = contents.layout, contents.surrogates
        self._sampling = contents.layout.sampling

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._sampling.names

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields' names."""
        return tuple(self._surrogates)

    @property
    def points(self) -> list[dict[str, float]]:
        """The parameters of each training run."""
        return [self._sampling.point(run) for run in range(len(self._sampling.points))]

    @property
    def tol(self) -> float | None:
        """The relative error guaranteed for each training run; None for ``method="paper"``."""
        return self._contents.tol

    @property
    def ranks(self) -> dict[str, dict[str, int]]:
        """For each field, the rank of each of its dims. Dims that share a basis share its rank."""
        return {name: surrogate.ranks for name, surrogate in self._surrogates.items()}

    @property
    def interpolation(self) -> dict[str, Interpolation]:
        """For each field, the interpolation that was chosen."""
        return {name: one.interpolant.settings for name, one in self._surrogates.items()}

    def predict(self, points: Points, *, chunks: Any = None) -> xr.Dataset:
        """Predict the fields, lazily: only what is indexed and loaded is computed.

        Parameters
        ----------
        points : dict, or list of dict
            A value for each parameter. Lists of values, or a list of dicts, are a batch.
        chunks : dict or "auto", optional
            Return dask arrays in these chunks, to write or reduce a prediction larger than memory.

        Returns
        -------
        xarray.Dataset
            With the source's coordinates and attributes; a batch gains a ``run`` dim. The
            coordinate ``estimated_error_<field>`` is that field's estimated relative error.

        Warns
        -----
        DaskRomWarning
            Outside the training range, between a parameter's only two values, and where a trivial
            predictor would do as well.
        """
        rows, is_batch = read_points(points, self._sampling)
        if message := extrapolation(rows, self._sampling):
            warn(message)
        elif names := [name for name, at in self._sampling.untested(rows).items() if at.any()]:
            warn(summary.untested(names))
        fields, trivial = self._predict(rows, is_batch)
        if trivial:
            which, (row, error) = " and ".join(trivial), next(iter(trivial.values()))
            point = format_point(Sampling(self.parameters, rows).point(row))
            warn(
                f"Near {point} the model of {which} is {summary.TRIVIAL}; its estimated error is "
                f"{error:.1e}. More runs are needed there."
            )
        return fields if chunks is None else fields.chunk(chunks)

    def validate(self, snapshots: xr.Dataset | None = None) -> xr.Dataset:
        """Measure the model's errors, per run and field.

        Parameters
        ----------
        snapshots : xarray.Dataset, optional
            True runs on the model's grid, read once, block by block. Without them, each
            training run is predicted from the others, using the model alone.

        Returns
        -------
        xarray.Dataset
            With dims ``(run, field)``: ``error`` (relative, in the Frobenius norm, like `tol`),
            ``time_averaged_error``, ``pattern_error``, ``nearest_run_error`` and
            ``mean_run_error``. With snapshots also ``estimated_error``; without, the parts
            ``interpolation_error`` and ``compression_error``. Per field,
            ``compression_factor`` and ``memory_saved``.

        Warns
        -----
        DaskRomWarning
            If the model is no better than a trivial predictor.
        """
        assessment = self._assess(snapshots)
        if assessment.warning:
            warn(assessment.warning)
        return assessment.errors

    def suggest(self, n: int = 1) -> list[dict[str, float]]:
        """Name the parameter points that are most worth simulating next.

        Parameters
        ----------
        n : int
            How many. They are spread out, so that they can be simulated together.

        Returns
        -------
        list of dict
            Points within the training range, the most useful first.
        """
        return self._suggest(n, avoid=[])

    def save(
        self,
        store: Url | Location,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write the model as a Zarr store.

        Parameters
        ----------
        store : str or path
            A path or fsspec URL.
        overwrite : bool
            Replace an existing model. If this is interrupted, the earlier model still loads.
        storage_options : mapping, optional
            Passed to fsspec, and not saved.
        """
        location = Location.of(store, storage_options)
        write_model(self._contents, location, overwrite=overwrite)
        factors = (one.compression.long_factor for one in self._surrogates.values())
        if any(f and f.home and f.home.parent.parent.url == location.url for f in factors):
            self._contents = read_model(location)  # saving replaced the tiles that it read
            self._surrogates = self._contents.surrogates

    def __repr__(self) -> str:
        return summary.as_text(self._contents)

    def _repr_html_(self) -> str:
        return summary.as_html(self._contents)

    @cached_property
    def _template(self) -> xr.Dataset:
        return self._layout.coordinates.drop_dims("run", errors="ignore")

    def _predict(
        self, rows: np.ndarray, is_batch: bool
    ) -> tuple[xr.Dataset, dict[str, tuple[int, float]]]:
        """Return the prediction and, for a field that is trivial somewhere, that row and error."""

        def per_run(values: np.ndarray, attrs: dict[str, Any]) -> xr.Variable:
            return (
                xr.Variable("run", values, attrs) if is_batch else xr.Variable((), values[0], attrs)
            )

        trained = self._layout.coordinates.variables
        labels = {
            name: per_run(column, trained[name].attrs)
            for name, column in zip(self.parameters, rows.T, strict=True)
        }
        variables, trivial = {}, {}
        for name, surrogate in self._surrogates.items():
            coefficients, errors, is_trivial = surrogate.evaluate(rows)
            variables[name] = lazy_variable(
                surrogate.field, surrogate.compression, coefficients, is_batch
            )
            labels[ESTIMATE_PREFIX + name] = per_run(errors, {})
            if is_trivial.any():
                trivial[name] = (int(is_trivial.argmax()), errors[is_trivial.argmax()])
        # Given ready-made indexes, xarray skips an alignment that costs more than predicting.
        template = self._template
        coords = xr.Coordinates({**template.variables, **labels}, dict(template.xindexes))
        return xr.Dataset(variables, coords, template.attrs), trivial

    def _assess(self, snapshots: xr.Dataset | None) -> validation.Assessment:
        if snapshots is None:
            sampling = self._sampling
            errors = {name: validation.leave_one_out(one) for name, one in self._surrogates.items()}
            is_unseen = np.ones(len(sampling.points), bool)
        else:
            from dask_rom.rom.comparison import compare  # needs dask, as predicting does not

            snapshots = with_run_dim(snapshots, self.parameters)
            sampling = read_sampling(snapshots, self.parameters)
            errors = compare(self._surrogates, self._layout, snapshots, sampling)
            trained = set(map(tuple, self._sampling.points))
            is_unseen = np.array([tuple(point) not in trained for point in sampling.points])
        labelled = validation.as_dataset(errors, self._surrogates, self._layout, sampling)
        trivial = np.flatnonzero(validation.trivial_runs(labelled, self.tol) & is_unseen)
        warning = summary.trivial_warning(self._contents) if snapshots is None else None
        if snapshots is not None and 2 * trivial.size >= max(1, is_unseen.sum()):
            warning = (
                f"On {trivial.size} of {is_unseen.sum()} unseen runs, the first being "
                f"{sampling.label(trivial[0])}, the model is {summary.TRIVIAL}."
            )
        curves = {name: field[validation.CURVES] for name, field in errors.items()}
        return validation.Assessment(labelled, sampling, curves, snapshots, is_unseen, warning)

    def _suggest(self, n: int, avoid: list[dict[str, float]]) -> list[dict[str, float]]:
        taken = read_points(avoid, self._sampling)[0] if avoid else ()
        rows = suggest_points(self._surrogates.values(), self._sampling, n, taken)
        return [dict(zip(self.parameters, row, strict=True)) for row in rows.tolist()]


def load(store: Url | Location, *, storage_options: StorageOptions = None) -> Model:
    """Read a saved model.

    Long bases of over 200 MB in all stay in the store, which must then remain while the model is
    used. A prediction reads just the tiles that it needs.

    Parameters
    ----------
    store : str or path
        A path or fsspec URL.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    Model
    """
    return Model(read_model(Location.of(store, storage_options)))
