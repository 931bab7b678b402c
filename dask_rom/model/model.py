"""The reduced-order model, or surrogate, as users hold it."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

import xarray as xr

from dask_rom.errors import warn
from dask_rom.model import summary
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.assessment import assess
from dask_rom.model.model_file import read_model, reads_from, write_model
from dask_rom.model.outputs.gradient import gradient
from dask_rom.model.outputs.prediction import Request, predict
from dask_rom.model.outputs.uncertainty import uncertainty
from dask_rom.model.suggestion import suggest_points
from dask_rom.parameters.points import Points
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.store.location import Location, StorageOptions, Url

if TYPE_CHECKING:
    from dask_rom.model.quantities.goal import Constraints
    from dask_rom.model.quantities.quantity import Reduction


class Model:
    """Predicts fields at any parameter values. Made by `fit` or `load`.

    Its answers never change. A long basis stays in its store, and is read when it is needed.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> model.predictors
    {'u': 'interpolation'}
    >>> model.points[0]
    {'a': 1.0}
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self._fitted.design.names

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the fields, histories and shape that a point must also have."""
        return tuple(one.name for one in self._fitted.design.space.inputs)

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields' names."""
        return tuple(self._fitted.fields)

    @property
    def points(self) -> list[dict[str, Any]]:
        """The parameters of each training run."""
        return self._fitted.design.listed()

    @property
    def tol(self) -> float | None:
        """The relative error guaranteed for each training run; None for ``method="paper"``."""
        return self._fitted.tol

    @property
    def ranks(self) -> dict[str, dict[str, int]]:
        """For each field, the rank of each of its dims. Dims that share a basis share its rank."""
        return {name: field.ranks for name, field in self._fitted.fields.items()}

    @property
    def interpolation(self) -> dict[str, Interpolation]:
        """For each field, the interpolation that was chosen; with dynamics, that of the start."""
        chosen = {name: field.predictor.settings for name, field in self._fitted.fields.items()}
        return {name: deepcopy(settings) for name, settings in chosen.items() if settings}

    @property
    def predictors(self) -> dict[str, str]:
        """For each field, the kind of predictor that it has."""
        return {name: field.predictor.kind for name, field in self._fitted.fields.items()}

    def predict(
        self,
        points: Points,
        *,
        times: Any = None,
        mesh: Any = None,
        start: xr.Dataset | None = None,
        chunks: Any = None,
    ) -> xr.Dataset:
        """Predict the fields, lazily: only what is indexed and loaded is computed.

        Parameters
        ----------
        points : dict, or list of dict
            A value for each parameter, and an array or DataArray for each of `inputs`; `mesh` may
            give the shape. Lists of values, arrays with a leading ``run`` dim, or a list of dicts
            are a batch. A history that forces learned dynamics may be longer than the runs were.
        times : list of numbers or dates, optional
            In place of the saved times; anywhere between the first and the last of those. A model
            with learned dynamics also takes later ones.
        mesh : str, path, xarray.Dataset or array, optional
            For a model of morphed runs, a mesh to predict on: a file, a Dataset with ``x``, ``y``,
            ``z`` and any cells, or points ``(node, axis)``. Without it, the fields are on the
            reference mesh, whose nodes in the predicted shape are ``node_position``.
        start : xarray.Dataset, optional
            For learned dynamics, the state to go on from: each field that has time, on the model's
            grid and without ``time``. It stands at the first of the saved times.
        chunks : dict or "auto", optional
            Return dask arrays in these chunks, to write or reduce a prediction larger than memory.

        Returns
        -------
        xarray.Dataset
            With the source's coordinates and attributes; a batch gains a ``run`` dim. The
            coordinate ``estimated_error_<field>`` is that field's estimated relative error:
            of the whole run or, if some of `times` lie past its end, of those times together.
            It counts the interpolation at any of `times` that lie between snapshots.

        Warns
        -----
        DaskRomWarning
            Outside the training range or far from all runs, between a parameter's only two values,
            where a trivial predictor would do as well, for a shape or an input unlike any in
            training, and where a forecast or an aligned prediction is not to be trusted.

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> model.predict({"a": 1.4}).u.values.round(3)
        array([1.   , 0.497, 0.247])
        >>> model.predict({"a": [1.1, 1.2]}, times=[0.25]).u.shape
        (2, 1)
        """
        fields = predict(Request.with_warnings(self._fitted, points, times, mesh, start=start))
        return fields if chunks is None else fields.chunk(chunks)

    def uncertainty(
        self,
        points: Points,
        *,
        times: Any = None,
        mesh: Any = None,
        start: xr.Dataset | None = None,
        chunks: Any = None,
    ) -> xr.Dataset:
        """Give a standard deviation for each value that `predict` gives, as lazily.

        Its size is the estimated error, and it lies where runs left out nearby were missed.

        Parameters
        ----------
        points, times, mesh, start, chunks
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            Like the prediction, in the fields' own units.

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> bool(model.uncertainty({"a": 1.4}).u.max() < 1e-3)
        True
        """
        fields = uncertainty(Request.with_warnings(self._fitted, points, times, mesh, start=start))
        return fields if chunks is None else fields.chunk(chunks)

    def gradient(
        self,
        points: Points,
        *,
        times: Any = None,
        start: xr.Dataset | None = None,
        chunks: Any = None,
    ) -> xr.Dataset:
        """Give the derivative of each predicted value by each parameter, as lazily as `predict`.

        That is, by each number. Categories and inputs are held as they are given.

        Parameters
        ----------
        points, times, start, chunks
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            Like the prediction, with a dim ``parameter`` before ``time``. The units are the field's
            over the parameter's. At a kink, as of linear pieces, it is the mean of both sides.

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> round(model.gradient({"a": 1.4}).u.sel(parameter="a", time=1).item(), 2)
        -0.25
        """
        fields = gradient(Request.with_warnings(self._fitted, points, times, start=start))
        return fields if chunks is None else fields.chunk(chunks)

    def validate(self, snapshots: xr.Dataset | None = None) -> xr.Dataset:
        """Measure the model's errors, per run and field.

        Parameters
        ----------
        snapshots : xarray.Dataset, optional
            True runs on the model's grid, read once, block by block. Without them, each
            training run is predicted from the others, using the model alone. Learned dynamics go on
            from a run's own first snapshot, if its parameters do not tell that.

        Returns
        -------
        xarray.Dataset
            With dims ``(run, field)``: ``error`` (relative, in the Frobenius norm, like `tol`),
            ``time_averaged_error``, ``pattern_error``, ``nearest_run_error`` and
            ``mean_run_error``; under a logarithm, ``pointwise_error``. With snapshots also
            ``estimated_error``; without, the parts ``interpolation_error`` and
            ``compression_error``. Per field, ``compression_factor`` and ``memory_saved``.
            Morphed runs are compared on their own nodes, and add ``morph_error`` and ``morph_gap``.

        Warns
        -----
        DaskRomWarning
            If the model is no better than a trivial predictor.

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> model.validate().error.sizes
        Frozen({'run': 7, 'field': 1})
        """
        assessment = assess(self._fitted, snapshots)
        if assessment.warning:
            warn(assessment.warning)
        return assessment.errors

    def suggest(
        self,
        n: int = 1,
        *,
        quantity: "Reduction | None" = None,
        constraints: "Constraints" = (),
        maximize: bool = False,
    ) -> list[dict[str, Any]]:
        """Name the parameter points that are most worth simulating next.

        Parameters
        ----------
        n : int
            How many. They are spread out, so that they can be simulated together.
        quantity, constraints, maximize
            As for `optimize`. The points then seek that optimum, and not a small error everywhere.

        Returns
        -------
        list of dict
            Points within the training range, the most useful first.

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> [point] = model.suggest()
        >>> 1 < point["a"] < 2
        True
        """
        from dask_rom.model.quantities.goal import Goal  # slow to import

        return suggest_points(self._fitted, n, goal=Goal.if_any(quantity, constraints, maximize))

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

        Examples
        --------
        >>> import dask_rom, numpy as np, xarray as xr
        >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
        >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
        >>> model.save("model.zarr", overwrite=True)
        """
        location = Location.of(store, storage_options)
        write_model(self._fitted, location, overwrite=overwrite)
        if reads_from(self._fitted, location):  # saving has replaced the tiles that it read
            self._fitted = read_model(location)

    def __repr__(self) -> str:
        return summary.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return summary.as_html(self._fitted)


def fitted_of(model: Model) -> FittedModel:
    """Return what a model holds. This is the one way in, for the layers above."""
    return model._fitted  # noqa: SLF001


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

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> model.save("model.zarr", overwrite=True)
    >>> dask_rom.load("model.zarr").fields
    ('u',)
    """
    return Model(read_model(Location.of(store, storage_options)))
