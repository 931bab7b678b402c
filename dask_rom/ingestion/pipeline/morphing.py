"""From a run on its own mesh to snapshots on the reference, whoever wrote its files."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import google_crc32c
import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import POSITION, place_of
from dask_rom.formats.mesh import cells_of
from dask_rom.formats.readers.bare_mesh import read_boundaries
from dask_rom.ingestion.contents.inspection import digest
from dask_rom.morphing.bending import bend
from dask_rom.morphing.comparing import is_drawn_anew
from dask_rom.morphing.datasets import (
    Crossing,
    as_mesh,
    domain_of,
    geometry_in,
    positions_of,
)
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.solvers.external import Outline, Snapshot, in_blocks
from dask_rom.solvers.protocol import Attachment, Block, Lengths, Note
from dask_rom.store.location import Location
from dask_rom.store.runs.originals import sampled
from dask_rom.store.units import check_same_units, units_of

#: A run's own snapshots are kept in files of about this size.
_BUNDLE_BYTES = 2**24
#: Bytes for each node and each corner of a cell, as measured on triangles and tetrahedra.
_PER_NODE = 500
_PER_CORNER = 25
#: A value is held on both meshes, and once more on its way back.
_PER_VALUE = 24
#: A field that comes back with a larger error has details that the reference cannot hold.
_DOUBTFUL_ERROR = 0.2


@dataclass(frozen=True, eq=False)
class MeshedRun:
    """A run with its mesh and fields in the form of `dask_rom.morphing.datasets`."""

    mesh: xr.Dataset
    fields: list[FieldLayout]
    #: For each field, the order of its axes of space in which those of the mesh come first.
    orders: dict[str, list[int]]

    @classmethod
    def of(cls, outline: Outline, file: Location, block: str | None) -> "MeshedRun":
        """Arrange what a run's first file shows."""
        mesh, joined = as_mesh(outline.labels, read_boundaries(file, block))
        fields, orders, cells = [], {}, cells_of(mesh)
        for field in outline.fields:
            sizes = dict(zip(field.dims, field.shape, strict=True))
            time = {} if field.is_steady else {"time": sizes.pop("time")}
            place = next((one for one, dims in joined.items() if set(dims) <= sizes.keys()), "")
            first = joined.get(place, ())
            orders[field.name] = [list(sizes).index(d) for d in dict.fromkeys([*first, *sizes])]
            count = math.prod(sizes.pop(dim) for dim in first)
            if place == "cell" and count != (len(cells.types) if cells else 0):
                raise InputError(f"It has {field.name!r} on {count} cells, but not so many cells.")
            sizes = time | ({place: count} if place else {}) | sizes
            fields.append(replace(field, dims=tuple(sizes), shape=tuple(sizes.values())))
        if not any(place_of(field.dims) for field in fields if field.name != POSITION):
            raise InputError("None of its fields lies on its nodes or its cells.")
        return cls(mesh, fields, orders)

    def outline_on(self, reference: xr.Dataset | None) -> Outline:
        """Return the store of such runs, on the reference mesh or else on this run's own."""
        labels, source = self.mesh, self.mesh if reference is None else reference
        if reference is not None:
            geometry = {name: reference.variables[name] for name in geometry_in(reference)}
            labels = labels.drop_vars(geometry_in(labels)).assign_coords(geometry)
        cells = cells_of(source)
        counts = {"node": source.sizes["node"], "cell": len(cells.types) if cells else 0}
        fields = [
            replace(one, shape=tuple(map(counts.get, one.dims, one.shape))) for one in self.fields
        ]
        if not all(math.prod(field.shape) for field in fields):
            raise InputError("It has fields on its cells, but the reference has no cells.")
        if POSITION not in self.orders:
            fields.append(FieldLayout(POSITION, ("node", "component"), (counts["node"], 3), {}))
        if any(dict(zip(f.dims, f.shape, strict=True)).get("component", 3) != 3 for f in fields):
            raise InputError("The positions need the dim 'component'. Give its own another name.")
        return Outline(labels, fields)

    def check_fits(self, reference: xr.Dataset, fields: Sequence[FieldLayout]) -> None:
        """Raise unless it has all that a store's runs share, apart from their mesh and times."""
        ours, theirs = (
            {one.name: one.tensor_shape[1:] for one in those}
            for those in (self.outline_on(reference).fields, fields)
        )
        if ours != theirs:
            raise InputError(f"On the reference its fields are {ours}, and the store's {theirs}.")
        units = units_of({**self.mesh.variables, **{one.name: one for one in self.fields}})
        stored = units_of({**reference.variables, **{one.name: one for one in fields}})
        check_same_units(stored, units, "the store and this run")
        for name in reference.variables.keys() - geometry_in(reference):
            known, own = reference.variables[name], self.mesh.variables.get(name)
            is_shared = known.dims and not {"run", "time"} & set(known.dims)
            if is_shared and own is not None and digest(own.values) != digest(known.values):
                raise InputError(f"Its coordinate {name!r} differs from the store's.")

    @property
    def working_bytes(self) -> int:
        """About the memory that it takes to morph such a run."""
        cells, values = cells_of(self.mesh), sum(math.prod(f.tensor_shape[1:]) for f in self.fields)
        corners = len(cells.nodes) if cells else 0
        return _PER_NODE * self.mesh.sizes["node"] + _PER_CORNER * corners + _PER_VALUE * values

    def arranged(self, snapshots: Iterable[Snapshot]) -> Iterator[Snapshot]:
        """Yield snapshots in this form, with the steady fields in the first alone."""
        for step, snapshot in enumerate(snapshots):
            found = {
                one.name: snapshot[one.name]
                .transpose(self.orders[one.name])
                .reshape(one.tensor_shape[1:])
                for one in self.fields
                if not (step and one.is_steady)
            }
            if bad := [name for name, values in found.items() if not np.isfinite(values).all()]:
                raise InputError(f"Its {bad[0]!r} has NaN or infinity, which cannot be morphed.")
            yield found

    def checksum(self, snapshots: Iterable[Snapshot]) -> int:
        """Return the ``digest`` that `morphed` would record."""
        total = _extended(0, {POSITION: positions_of(self.mesh)})
        for snapshot in self.arranged(snapshots):
            total = _extended(total, snapshot)
        return total


def _extended(checksum: int, arrays: Snapshot) -> int:
    for name in sorted(arrays):
        checksum = google_crc32c.extend(checksum, np.array(arrays[name], "<f8").tobytes())
    return checksum


def morphed(
    run: MeshedRun,
    snapshots: Iterable[Snapshot],
    reference: xr.Dataset,
    fields: Sequence[FieldLayout],
    lengths: Lengths,
) -> Iterator[Block | Note | Attachment]:
    """Yield a run on the reference mesh, and what `dask_rom.store.runs.originals` describes."""
    run.check_fits(reference, fields)
    own = domain_of(run.mesh)
    bent = bend(domain_of(reference), own)
    on_cells = any("cell" in field.dims for field in fields)
    ours, theirs = (
        (d.positions, d.centres if on_cells else d.positions[:0]) for d in (own, bent.domain)
    )
    yield Attachment("mesh", {"nodes": ours[0], "centres": ours[1], "bent": theirs[0]})
    trip = _RoundTrip(run, Crossing(own, *theirs), Crossing(bent.domain, *ours))
    arranged = run.arranged(snapshots)
    firsts = list(itertools.islice(arranged, 2))
    moved = [one[POSITION] for one in firsts if POSITION in one]
    if is_drawn_anew(run.mesh, len(moved), moved.__getitem__):
        yield Note(
            "In some runs, neighbouring points of one step lie far apart in the next. If each step "
            "has other points, no model of it is good: resample each run onto one set of points."
        )
    for block in in_blocks(map(trip.there, itertools.chain(firsts, arranged)), fields, lengths):
        yield block
        yield from trip.bundles(_BUNDLE_BYTES)
    yield from trip.bundles(1)
    yield Attachment("cost", {"gap": np.array(bent.gap), **trip.cost})
    yield from map(Note, bent.doubts())
    for name in (name for name, error in trip.errors.items() if error > _DOUBTFUL_ERROR):
        yield Note(
            f"In some runs, {name!r} changes by over {_DOUBTFUL_ERROR:.0%} on its way to the "
            f"reference mesh and back, so no model of it will be better. See morph_error_{name}."
        )


class _RoundTrip:
    """Takes a run's snapshots to the reference, and measures how well they come back."""

    def __init__(self, run: MeshedRun, forth: Crossing, back: Crossing) -> None:
        self._places = {field.name: place_of(field.dims) for field in run.fields}
        self._forth, self._back = forth, back
        self._norms: dict[str, np.ndarray] = {}
        self._samples: dict[str, np.ndarray] = {}
        self._waiting: list[Snapshot] = []
        self._starts, self._checksum = [0], _extended(0, {POSITION: back.nodes})

    def there(self, snapshot: Snapshot) -> Snapshot:
        """Return the next snapshot on the reference."""
        self._checksum, found = _extended(self._checksum, snapshot), dict(snapshot)
        own = {
            name: one for name, one in snapshot.items() if self._places[name] and name != POSITION
        }
        for name, values in own.items():
            place = str(self._places[name])
            found[name] = seen = self._forth(values, place)
            norms = [
                np.hypot.reduce(one, None, float)
                for one in (self._back(seen, place) - values, values)
            ]
            self._norms[name] = np.hypot(self._norms.get(name, 0), norms)
            self._samples[name] = seen[sampled(len(seen))]
        found[POSITION] = self._forth.nodes
        if POSITION in snapshot:  # the nodes move in time, and ours go with them
            found[POSITION] = found[POSITION] + self._forth(
                snapshot[POSITION] - self._back.nodes, "node"
            )
        self._waiting.append(own)
        return found

    def bundles(self, least_bytes: int) -> Iterator[Attachment]:
        """Yield the run's own values that have not been yielded, if they are so many."""
        if sum(one.nbytes for own in self._waiting for one in own.values()) >= least_bytes:
            arrays = {
                name: np.stack([own[name] for own in self._waiting if name in own])
                for name in self._waiting[0]
            }
            yield Attachment(str(self._starts[-1]), arrays)
            self._starts.append(self._starts[-1] + len(self._waiting))
            self._waiting = []

    @property
    def errors(self) -> dict[str, float]:
        """Each field's relative error there and back."""
        return {name: miss / (size or 1) for name, (miss, size) in self._norms.items()}

    @property
    def cost(self) -> dict[str, np.ndarray]:
        """The entries of the bundle of that name."""
        return {
            "digest": np.array(self._checksum),
            "starts": np.array(self._starts[:-1]),
            **{f"error.{name}": np.array(error) for name, error in self.errors.items()},
            **{f"sample.{name}": values for name, values in self._samples.items()},
        }
