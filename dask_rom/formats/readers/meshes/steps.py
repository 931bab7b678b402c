"""The steps of a mesh source as arrays, with a time axis if there are several."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.formats.readers.meshes.messages import Detail, Step

if TYPE_CHECKING:
    from dask_rom.formats.readers.meshes.source import MeshSource


class Steps:
    """Reads the steps of a source as they are asked for, and keeps the latest `kept` of them.

    `step` is the one with this `number`, which has been read. The others must be on its mesh, whose
    nodes may differ if it `moves`. With `cell_order`, cell data is given in that order.
    """

    def __init__(
        self,
        source: "MeshSource",
        step: Step,
        number: int,
        detail: Detail = "fields",
        kept: int = 1,
        moves: bool = True,
        cell_order: np.ndarray | None = None,
    ) -> None:
        self._source, self._detail, self._kept = source, detail, kept
        self._moves, self._cell_order = moves, cell_order
        self._first = self._ordered(step)
        self._latest = {number: self._first}
        self.times = source.times(step)

    def contents(self, names: Sequence[str]) -> FileContents:
        """Return those of these fields that the source has, with its coordinates."""
        coordinates, arrays = dict(self._first.coordinates), {}
        for name in names:
            if name not in self._first.fields:
                raise InputError(f"{self._source.location} lacks {name!r} at some of its times.")
            dims, values = self._first.fields[name]
            arrays[name] = self._array(dims, values, partial(self._field, name))
        if len(self.times) > 1:
            coordinates["time"] = (("time",), np.array(self.times))
        elif self.times:
            coordinates["time"] = ((), np.array(self.times[0]))
        labels = xr.Dataset(coords=coordinates, attrs=self._first.attrs)
        return FileContents(arrays, labels, has_groups=False)

    def positions(self) -> FileArray:
        """Return the positions of the nodes at each time."""
        return self._array(
            ("node", "component"), _nodes(self._first), lambda number: _nodes(self._step(number))
        )

    def _array(
        self, dims: tuple[str, ...], sample: np.ndarray, at: Callable[[int], np.ndarray]
    ) -> FileArray:
        if len(self.times) < 2:
            return FileArray.in_memory(sample, dims)

        def read(region: Region) -> np.ndarray:
            parts = [at(number)[region[1:]] for number in range(region[0].start, region[0].stop)]
            return parts[0][None] if len(parts) == 1 else np.stack(parts)

        shape = (len(self.times), *sample.shape)
        return FileArray(shape, sample.dtype, read, ("time", *dims), {}, sample.nbytes)

    def _field(self, name: str, number: int) -> np.ndarray:
        fields = self._step(number).fields
        if name not in fields or fields[name][0] != self._first.fields[name][0]:
            raise InputError(
                f"{self._source.location} lacks {name!r} at time {self.times[number]:g}."
            )
        return fields[name][1]

    def _step(self, number: int) -> Step:
        if number not in self._latest:
            if len(self._latest) >= self._kept:
                del self._latest[next(iter(self._latest))]
            step = self._source.read(number, self._detail)
            check_same_mesh(self._source, self._first, step, self.times[number], moves=self._moves)
            self._latest[number] = self._ordered(step)
        return self._latest[number]

    def _ordered(self, step: Step) -> Step:
        if self._cell_order is None:
            return step
        fields = {
            name: (dims, values[self._cell_order] if dims[0] == "cell" else values)
            for name, (dims, values) in step.fields.items()
        }
        return replace(step, fields=fields)


def check_same_mesh(
    source: "MeshSource", first: Step, step: Step, time: float, *, moves: bool
) -> None:
    """Raise if two steps of a source differ in their cells; or in their nodes, unless it moves."""
    if step.fingerprint.cells != first.fingerprint.cells:
        raise InputError(
            f"The cells of {source.location} change with time: they are others at {time:g}. "
            "Resample the steps onto one mesh first."
        )
    if step.fingerprint.nodes != first.fingerprint.nodes and not moves:
        raise InputError(
            f"The nodes of {source.location} have moved at time {time:g}. To make their positions "
            "a field, give --moving-mesh (moving_mesh=True)."
        )


def _nodes(step: Step) -> np.ndarray:
    return np.stack([step.coordinates[axis][1] for axis in AXES], axis=1)
