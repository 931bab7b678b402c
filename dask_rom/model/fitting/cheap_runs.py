"""Putting cheap runs on the good runs' grid, lazily, so that all are compressed into one basis.

The interpolation is linear, and need not be good: what it misses is part of the difference between
the two fidelities, which is learned.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import AXES
from dask_rom.morphing.datasets import Crossing, as_mesh, domain_of, positions_of
from dask_rom.snapshots.times import as_numbers
from dask_rom.store.runs.originals import GAP
from dask_rom.store.units import check_same_units, units_of

#: Cheap runs that would be larger than this on the good grid are handed to dask.
_IN_MEMORY_BYTES = 2**28
#: A coarse mesh may fall short of a fine one by this share of its size.
_MESH_SLACK = 0.1
_CHEAP = "the cheap runs"


def with_cheap_runs(
    good: xr.Dataset, cheap: Sequence[xr.Dataset], needed: Sequence[str], fields: Sequence[str]
) -> xr.Dataset:
    """Return the good runs and then the cheap, with the `needed` names and the shared `fields`."""
    for runs in cheap:
        if missing := [name for name in needed if name not in runs.variables]:
            raise InputError(f"The cheap runs have no {missing[0]!r}, which tells the runs apart.")
        check_same_units(
            units_of(good.variables), units_of(runs.variables), f"the good and {_CHEAP}"
        )
    shared = [name for name in fields if all(name in runs.data_vars for runs in cheap)]
    if not shared:
        raise InputError(f"The cheap runs have none of the fields {', '.join(fields)}.")
    joint, grids = good.drop_dims("run"), [_Regridding(good, runs) for runs in cheap]
    for name in dict.fromkeys([*needed, *shared]):
        parts = [_along_run(good, name), *(grid.of(name) for grid in grids)]
        if len({part.dtype.kind in "fiu" for part in parts}) > 1 and parts[0].ndim == 1:
            raise InputError(f"{name!r} is a number in some of the runs, and not in others.")
        joint[name] = xr.Variable.concat(parts, "run", combine_attrs="override")
    # A shape's sample is that of a reference mesh, if there is one.
    return joint.assign_coords({GAP: 0.0}) if GAP in good.coords else joint


def _along_run(runs: xr.Dataset, name: str) -> xr.Variable:
    variable = runs.variables[name].to_base_variable()
    if "run" not in variable.dims:
        return variable.set_dims({"run": runs.sizes["run"], **variable.sizes})
    return variable.transpose("run", ...)


class _Regridding:
    """Takes the variables of one set of cheap runs to the good runs' grid."""

    def __init__(self, good: xr.Dataset, cheap: xr.Dataset) -> None:
        self._good, self._cheap = good, cheap
        self._steps: dict[Hashable, Any] = {}

    def of(self, name: str) -> xr.Variable:
        """Return a variable with the good runs' dims, chunks and mask."""
        like, variable = _along_run(self._good, name), _along_run(self._cheap, name)
        if set(variable.dims) != set(like.dims):
            raise InputError(
                f"{name!r} has the dims {like.dims} in the good runs, and {variable.dims} in the "
                "cheap. Give them the same names; their sizes may differ."
            )
        if like.ndim == 1:
            return variable
        if like.chunks or 8 * len(variable) * like[0].size > _IN_MEMORY_BYTES:
            variable = variable if variable.chunks else variable.chunk({"run": 1})
        for dim in like.dims[1:]:
            if dim not in self._steps:
                self._steps[dim] = self._step(dim)
            variable = self._steps[dim](variable)
        variable, first = variable.transpose(*like.dims), like[0]
        if variable.chunks:
            like = like if like.chunks else like.chunk("auto")
            variable = variable.chunk({dim: like.chunksizes[dim] for dim in like.dims[1:]})
        # At the rim of a mask, a coarse grid lacks values. Any will do that all cheap runs share.
        return variable.fillna(first).where(first.notnull())

    def _step(self, dim: Hashable) -> Any:
        good, cheap = self._good, self._cheap
        if dim in good.coords and dim in cheap.coords and not self._is_of_mesh(dim):
            return self._along_axis(dim)
        if self._is_of_mesh(dim):
            return self._between_meshes(dim)
        if good.sizes[dim] != cheap.sizes[dim]:
            raise InputError(
                f"{dim!r} has {good.sizes[dim]} values in the good runs, and {cheap.sizes[dim]} in "
                "the cheap. Give both a coordinate of that name, or x and y along it."
            )
        return xr.Variable.to_base_variable

    def _is_of_mesh(self, dim: Hashable) -> bool:
        along = [
            {runs[x].dims for x in AXES if x in runs.variables and runs[x].ndim}
            for runs in (self._good, self._cheap)
        ]
        is_list = along[0] == along[1] and [len(dims) for dims in along[0]] == [1]
        return is_list and dim not in AXES and (dim == "cell" or along[0] == {(dim,)})

    def _along_axis(self, dim: Hashable) -> Any:
        ours, theirs = self._good[dim].values, self._cheap[dim].values
        if np.array_equal(ours, theirs):
            return xr.Variable.to_base_variable
        is_alike = (ours.dtype.kind in "fiu") == (theirs.dtype.kind in "fiu")
        wanted, known = (as_numbers(one, ours[0]) if is_alike else None for one in (ours, theirs))
        if wanted is None or known is None:
            if not is_alike or not np.isin(ours, theirs).all():
                raise InputError(f"The cheap runs lack some of the good runs' values of {dim!r}.")
            return partial(xr.Variable.isel, indexers={dim: (ours[:, None] == theirs).argmax(1)})
        order = np.argsort(known)
        cell = np.diff(known[order]).max(initial=0)
        is_beyond = (wanted < known.min() - cell) | (wanted > known.max() + cell)
        if 0 < np.ptp(wanted) < cell and len(known) > 2:
            warn(
                f"All the good runs' {dim}, from {ours.min()} to {ours.max()}, is less than one "
                "step of the cheap runs'. Check their units."
            )
        if is_beyond.any():
            warn(
                f"The cheap runs' {dim} goes from {theirs.min()} to {theirs.max()}, and the good "
                f"runs' from {ours.min()} to {ours.max()}. Beyond it, their last values are taken."
            )
        places = np.interp(wanted, known[order], np.arange(len(known)))
        below, above = (order[round_(places).astype(int)] for round_ in (np.floor, np.ceil))
        share = xr.Variable(dim, places % 1)
        return lambda one: one.isel({dim: below}) * (1 - share) + one.isel({dim: above}) * share

    def _between_meshes(self, dim: Hashable) -> Any:
        ours, theirs = (as_mesh(runs.drop_dims("run"))[0] for runs in (self._good, self._cheap))
        wanted, known = positions_of(ours), positions_of(theirs)
        if self._good.sizes[dim] == self._cheap.sizes[dim] and np.array_equal(wanted, known):
            return xr.Variable.to_base_variable
        if GAP in self._good.coords:
            raise InputError(
                "The cheap runs are not on the good runs' reference mesh. Ingest them with "
                "--reference STORE (morph=STORE)."
            )
        overhang = np.abs(wanted - wanted.clip(known.min(axis=0), known.max(axis=0))).max()
        if overhang > _MESH_SLACK * np.ptp(wanted, axis=0).max():
            warn(
                "The cheap runs' mesh covers only a part of the good runs'. Beyond it, their "
                "nearest values are taken."
            )
        place = "cell" if dim == "cell" else "node"
        centres = domain_of(ours).centres if place == "cell" else wanted[:0]
        crossing = Crossing(domain_of(theirs), wanted, centres)
        crossing(np.zeros(self._cheap.sizes[dim]), place)  # which finds the places here, and once

        def carried(variable: xr.Variable) -> xr.Variable:
            return xr.apply_ufunc(
                partial(crossing, place=place, axis=-1),
                variable.chunk({dim: -1}) if variable.chunks else variable,
                input_core_dims=[[dim]],
                output_core_dims=[[dim]],
                exclude_dims={dim},
                dask="parallelized",
                output_dtypes=[float],
                dask_gufunc_kwargs={"output_sizes": {dim: self._good.sizes[dim]}},
            )

        return carried
