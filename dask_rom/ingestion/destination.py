"""The store that ingested runs go to."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError
from dask_rom.ingestion.contents.inspection import digest
from dask_rom.parameters.design import read_design
from dask_rom.parameters.points import Point
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.source import SNAPSHOTS_PER_BLOCK
from dask_rom.snapshots.times import FEWEST_SNAPSHOTS
from dask_rom.store.arrays import ArraySpec
from dask_rom.store.location import Location
from dask_rom.store.names import check_name
from dask_rom.store.ownership import claim
from dask_rom.store.runs.originals import SOURCE
from dask_rom.store.runs.roles import coordinates_of
from dask_rom.store.runs.snapshots import SnapshotStore
from dask_rom.store.units import units_of

_INPUT = (
    " If a field or a history tells them apart, name it with --input (inputs=). Runs may also "
    f"differ in their first snapshot alone, if they have {FEWEST_SNAPSHOTS} snapshots or more."
)


@dataclass(frozen=True)
class Destination:
    """Where to ingest to, and whether a store that is there may be replaced."""

    location: Location
    overwrite: bool

    def begun(self) -> SnapshotStore | None:
        """Return the store that is to be continued, if one is there and has some work in it."""
        return None if self.overwrite else SnapshotStore.open_if_begun(self.location)

    @contextmanager
    def open(
        self,
        labels: xr.Dataset,
        points: Sequence[Point],
        fields: Sequence[FieldLayout],
        dtype: str,
        recipe: Mapping[str, Any],
        snapshots_per_chunk: int = SNAPSHOTS_PER_BLOCK,
        *,
        steps: int | None = None,
        sources: Sequence[str] | None = None,
    ) -> Iterator[tuple[SnapshotStore, list[int]]]:
        """Check the runs, then claim and prepare the store. Yields it, and each run's place.

        A chunk holds at least `snapshots_per_chunk`; or, in every field alike, exactly `steps`.
        Given their `sources`, runs need not differ in their parameters.
        """
        dims = {"run", "time", *(dim for field in fields for dim in field.dims)}
        fixed = labels.drop_dims("run", errors="ignore")
        names = [*points[0], *(field.name for field in fields)]
        for name in names:
            check_name(name)
            if (
                names.count(name) > 1
                or name in dims
                or (name in fixed.variables and fixed[name].dims)
            ):
                raise InputError(
                    f"{name!r} names two things among the fields, parameters and coordinates."
                )
        attrs = {name: item.attrs for name, item in labels.variables.items()}
        columns = coordinates_of(points, attrs)
        coordinates = fixed.drop_vars(names, errors="ignore").assign_coords(columns)
        if sources:
            coordinates.coords[SOURCE] = ("run", np.array(sources, object))
            read_design(coordinates, list(columns))
        elif columns:
            read_design(coordinates, list(columns)).check_distinct(_INPUT)
        elif len(points) > 1:
            raise InputError(
                f"The {len(points)} runs have no parameters. Give --parameters, --attribute, or "
                "{name} in the glob of the file names. If their shapes tell them apart, give "
                f"--morph.{_INPUT}"
            )
        specs = {
            field.name: _spec(field, len(points), dtype, snapshots_per_chunk, steps)
            for field in fields
        }
        recipe = {
            **recipe,
            "parameters": sorted(columns),
            "fields": {field.name: [field.dims, field.shape, dtype] for field in fields},
            "units": units_of({**coordinates.variables, **specs}),
            "coordinates": {str(k): digest(v.values) for k, v in fixed.variables.items() if v.dims},
        }
        with claim(self.location, "snapshots") as held:
            check_workers(held.check_visible)
            yield SnapshotStore.prepare(
                self.location, coordinates, specs, recipe, overwrite=self.overwrite
            )


def _spec(
    field: FieldLayout, runs: int, dtype: str, snapshots: int, steps: int | None
) -> ArraySpec:
    elements = Memory.of_workers().block_bytes // 8
    block = block_shape(field.tensor_shape, elements, leading=snapshots)
    if steps and not field.is_steady:
        block = (steps, *block_shape(field.tensor_shape[1:], max(1, elements // steps)))
    return ArraySpec(
        ("run", *field.dims),
        (runs, *field.shape),
        (1, *block[field.is_steady :]),
        dtype,
        field.attrs,
    )
