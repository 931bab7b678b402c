"""Reading the runs' inputs, and finding their POD modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError, unknown
from dask_rom.formats.cells import AXES, POSITION
from dask_rom.morphing.comparing import sample_of_boundary, sample_of_nodes
from dask_rom.parameters.fields import FieldInput, forcing_of
from dask_rom.parameters.shapes import ShapeInput, with_depth
from dask_rom.parameters.sketch import InputGrid, Sketches, sketch_bytes
from dask_rom.store.runs.originals import GAP
from dask_rom.store.runs.roles import marked_inputs
from dask_rom.store.units import units_of
from dask_rom.tensor.indexing import spread

#: A shape has at most this many modes, since tuning their length scales takes time in their square.
_MOST_SHAPE_MODES = 32
#: Each of those needs this many runs.
_RUNS_PER_MODE = 2
#: A field's modes share a length scale. Beyond this many, they changed no error that was measured.
_MOST_FIELD_MODES = 512
#: They are found from at most this many inputs, whose SVD takes a few seconds.
_MOST_DECOMPOSED = 1024
#: A mode that is fainter than this, beside the body's size or the inputs' spread, is rounding.
_FAINTEST_MODE = 1e-7
#: Inputs that spread by less than this share of their size are the same but for rounding.
_SAME = 1e-13
#: The usual rest is found by leaving the inputs out in this many groups.
_FOLDS = 8
#: It is at least this, since an input that is so near to the modes' span is not strange.
_LEAST_REST = 0.01
#: Each value of a forcing at one time is a term of the reduced operators.
_MOST_CHANNELS = 16


def input_names(snapshots: xr.Dataset, inputs: Sequence[str] | str | None) -> list[str]:
    """Return the inputs that are named, or else stored as such; a shape first."""
    if inputs is None:
        inputs = marked_inputs(snapshots)
    names = [inputs] if isinstance(inputs, str) else list(dict.fromkeys(inputs))
    for name in (name for name in names if name != POSITION):
        if name not in snapshots.variables:
            raise unknown("input", name, snapshots.variables)
        if "run" not in (dims := snapshots[name].dims):
            raise InputError(
                f"The input {name!r} does not lie along 'run', so it tells none apart."
            )
        if len(dims) == 1:
            raise InputError(f"{name!r} has one value for each run, so name it in parameters=.")
    return sorted(names, key=lambda name: (name != POSITION, name))


def read_shape(snapshots: xr.Dataset) -> ShapeInput:
    """Return the runs' shape with all the modes that may be tried."""
    positions = snapshots.get(POSITION)
    if positions is None or not {"run", "component"} <= set(positions.dims):
        raise InputError(
            f"The runs have no {POSITION} along (run, node, component). Ingest them with --morph "
            "or --moving-mesh."
        )
    if GAP in snapshots.coords:
        sample = sample_of_boundary(snapshots)
    else:
        first = positions.isel(run=0, time=0, missing_dims="ignore").transpose(..., "component")
        sample = sample_of_nodes(with_depth(first.values))
    rows = sample.of_runs(positions)
    mean = rows.mean(axis=0)
    if not len(modes := _pod(rows - mean)[1]):
        raise InputError("The runs all have the same shape, so that cannot be an input.")
    modes = modes[: min(_MOST_SHAPE_MODES, max(1, len(rows) // _RUNS_PER_MODE))]
    shape = ShapeInput(POSITION, sample, mean, modes, np.empty(0))
    return replace(shape, values=shape.coefficients(rows))


def _pod(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values that are not rounding, and their modes with fixed signs."""
    _, sizes, modes = np.linalg.svd(offsets, full_matrices=False)
    count = np.count_nonzero(sizes > _FAINTEST_MODE * np.sqrt(len(offsets)))
    signs = np.sign(modes[np.arange(count), np.abs(modes[:count]).argmax(axis=1)])
    return sizes[:count], modes[:count] * signs[:, None]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A field in one form, plain or logarithmic, from which inputs of any rank are made."""

    #: With all its modes, unweighted.
    whole: FieldInput
    #: The modes' singular values.
    sizes: np.ndarray
    #: A run for each input that differs from the others.
    distinct: np.ndarray
    sketches: np.ndarray

    def columns(self, count: int, power: float) -> np.ndarray:
        """Return the runs' leading coefficients, weighted by a power of the singular values."""
        return self.whole.values[:, :count] * self._weights(count, power)

    def input(self, count: int, power: float) -> FieldInput:
        """Return the input that has those columns."""
        whole, rank = self.whole, len(self.sizes)
        cut = replace(
            whole,
            modes=whole.modes[:count].copy(),
            weights=self._weights(count, power),
            usual_rest=self._usual_rest(count),
        )
        forcing = whole.values[:, rank + 1 :] if whole.is_forcing else None
        return replace(cut, values=cut.columns_of(self.sketches, forcing))

    def _weights(self, count: int, power: float) -> np.ndarray:
        return (self.sizes[:count] / self.sizes[0]) ** power

    def _usual_rest(self, count: int) -> float:
        rank = len(self.sizes)
        scores, rests = self.whole.values[:, :rank], [_LEAST_REST]
        rests.append(np.linalg.norm(self.whole.values[:, count : rank + 1], axis=1).max())
        for gone, kept in self._folds:
            offsets = scores[gone] - scores[kept].mean(axis=0)
            modes = _pod(scores[kept] - scores[kept].mean(axis=0))[1][:count]
            misses = np.linalg.norm(offsets - offsets @ modes.T @ modes, axis=1)
            rests.append(np.hypot(misses, self.whole.values[gone, rank]).max())
        return float(max(rests))

    @cached_property
    def _folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        runs = self.distinct[spread(len(self.distinct), _MOST_DECOMPOSED)]
        parts = (slice(fold, None, _FOLDS) for fold in range(min(_FOLDS, len(runs))))
        return [(runs[part], np.delete(runs, part)) for part in parts]


def read_field(snapshots: xr.Dataset, name: str, *, for_dynamics: bool) -> list[Spectrum]:
    """Return a field's spectrum, and after it that of its logarithm if that may be tried."""
    runs = snapshots[name].variable.transpose("run", ...)
    sizes = {str(dim): n for dim, n in runs.sizes.items() if dim != "run"}
    if for_dynamics and ("time" not in sizes or runs[0].size > _MOST_CHANNELS * sizes["time"]):
        raise InputError(
            "Learned dynamics take a history as their forcing: an input along 'time', with at most "
            f"{_MOST_CHANNELS} values at each. {name!r} has the sizes {sizes}."
        )
    if not runs.size:
        raise InputError(f"The input {name!r} is empty: its shape is {runs.shape}.")
    Memory.of_client().require(sketch_bytes(runs.shape), f"The input {name!r}", "fewer runs")
    found, forcing = Sketches.of(name, runs), forcing_of(runs) if for_dynamics else None
    if (differs := found.masks != found.masks[0]).any():
        raise InputError(
            f"The input {name!r} has NaN in other places in run {differs.argmax()} than in run 0. "
            "Fill them with a number that says what is there."
        )
    grid = InputGrid(name, sizes, _labels(snapshots, name))
    units = units_of({name: runs}).get(name, "")
    spectra = []
    for is_log, rows in enumerate([found.plain, None if for_dynamics else found.logarithmic]):
        if rows is None:
            continue
        # Sorted by a random projection, so that neither the runs' order nor repeats count.
        key = np.vecdot(rows, np.random.default_rng(0).standard_normal(rows.shape[1]))
        distinct = np.unique(key, return_index=True)[1]
        some = rows[distinct[spread(len(distinct), _MOST_DECOMPOSED)]]
        unit = np.hypot.reduce(some - some.mean(axis=0), axis=None) / math.sqrt(len(some))
        if not unit > _SAME * np.abs(some).max():
            raise InputError(f"The runs all have the same {name}, so that cannot be an input.")
        mean = some.mean(axis=0) / unit
        values, modes = (one[:_MOST_FIELD_MODES] for one in _pod(some / unit - mean))
        settings = units, bool(is_log), for_dynamics, float(found.masks[0]), float(unit), 1.0
        whole = FieldInput(grid, *settings, mean, modes, np.ones(len(modes)), np.empty(0))
        whole = replace(whole, values=whole.columns_of(rows, forcing))
        spectra.append(Spectrum(whole, values, distinct, rows))
    return spectra


def _labels(snapshots: xr.Dataset, name: str) -> xr.Dataset:
    """Return the coordinates that say where an input's values lie in any run, however long."""
    moving = AXES if POSITION in snapshots else ()
    labels = {
        key: one.variable
        for key, one in snapshots[name].coords.items()
        if key in one.dims or not (key in moving or {"run", "time"} & set(one.dims))
        if one.ndim and key != "run"
    }
    return xr.Dataset(coords=labels).compute()
