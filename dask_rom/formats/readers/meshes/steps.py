"""The steps of a mesh source as arrays, with a time axis if there are several."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import AS_IN_FILE, AXES, CELLS
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.formats.readers.meshes.messages import Detail, Labelled, Step
from dask_rom.formats.readers.meshes.source import MeshSource


class Steps:
    """Reads the steps of a source as they are asked for, and keeps the latest `kept` of them.

    `step` is the one with this `number`, which has been read. The others must be on its mesh, whose
    nodes may differ if it `moves`. With `cell_order`, cell data is given in that order.
    """

    def __init__(
        self,
        source: MeshSource,
        step: Step,
        number: int,
        detail: Detail = "fields",
        kept: int = 1,
        moves: bool = True,
        cell_order: np.ndarray | None = None,
    ) -> None:
        self._source, self._detail, self._kept = source, detail, kept
        self._moves, self._cell_order = moves, cell_order
        self._first, self._number = self._ordered(step), number
        self._latest: dict[int, Step] = {}
        #: For each field, a step that has it.
        self._holders = dict.fromkeys(step.fields, self._first)
        self.times = source.times(step)

    def learn(self, number: int) -> Step:
        """Read another step, and offer its fields too."""
        step = self._step(number)
        self._holders = self._holders | {n: step for n in step.fields if n not in self._holders}
        return step

    def contents_for(self, selectors: Sequence[str]) -> FileContents:
        """Return the contents, having looked in the last and first steps for what is missing."""
        for number in (len(self.times) - 1, 0) if len(self.times) > 1 else ():
            known = {*self._holders, *AXES}
            if not all({whole, whole.partition("[")[0]} & known for whole in selectors):
                self.learn(number)
        return self.contents()

    def contents(self) -> FileContents:
        """Return the fields that the steps read so far have, with the coordinates."""
        coordinates: dict[str, Any] = dict(self._first.coordinates)
        arrays = {
            name: self._array(*holder.fields[name], partial(self._field, name))
            for name, holder in self._holders.items()
        }
        if (wedges := f"{CELLS}wedge") in coordinates:
            coordinates[wedges] = (*coordinates[wedges], AS_IN_FILE)
        if len(self.times) > 1:
            coordinates["time"] = (("time",), np.array(self.times))
        elif self.times:
            coordinates["time"] = ((), np.array(self.times[0]))
        labels = xr.Dataset(coords=coordinates, attrs=self._first.attrs)
        return FileContents(arrays, labels, has_groups=False)

    def component_names(self) -> dict[str, Labelled]:
        """Return coordinates that name the components: of a dim, or else of each field along it."""
        by_dim: dict[str, dict[str, tuple[str, ...]]] = {}
        for name, holder in self._holders.items():
            dims = holder.fields[name][0]
            if name not in holder.off_mesh and dims[-1].startswith("component"):
                by_dim.setdefault(dims[-1], {})[name] = holder.components.get(name, ())
        found: dict[str, Labelled] = {}
        for dim, own in by_dim.items():
            for field, names in own.items():
                label = f"{dim}_name" if len(set(own.values())) == 1 else f"{field}_{dim}_name"
                if names and label not in self._holders:
                    found[label] = ((dim,), np.array(names))
        return found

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
        step, holder = self._step(number), self._holders[name]
        where = f"{name!r} at time {self.times[number]:g}"
        if name not in step.fields or _form(step, name) != _form(holder, name):
            raise InputError(
                f"{self._source.location} lacks {where}. Choose fields with --variable."
            )
        if step.components.get(name) != holder.components.get(name):
            raise InputError(f"In {self._source.location}, the components of {where} are others.")
        return step.fields[name][1]

    def _step(self, number: int) -> Step:
        if number == self._number:
            return self._first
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
            name: (dims, values[self._cell_order] if dims[:1] == ("cell",) else values)
            for name, (dims, values) in step.fields.items()
        }
        return replace(step, fields=fields)


def check_same_mesh(
    source: MeshSource, first: Step, step: Step, time: float, *, moves: bool
) -> None:
    """Raise if two steps of a source differ in their cells; or in their nodes, unless it moves."""
    if step.checksums.cells != first.checksums.cells:
        raise InputError(
            f"The cells of {source.location} change with time: they are others at {time:g}. "
            "Resample the steps onto one mesh first."
        )
    if step.checksums.nodes != first.checksums.nodes and not moves:
        raise InputError(
            f"The nodes of {source.location} have moved at time {time:g}. To make their positions "
            "a field, give --moving-mesh (moving_mesh=True)."
        )


def _form(step: Step, name: str) -> tuple:
    dims, values = step.fields[name]
    return dims, values.shape


def _nodes(step: Step) -> np.ndarray:
    return np.stack([step.coordinates[axis][1] for axis in AXES], axis=1)
