"""What `dask-rom info` says of a study, a store, a model or a data file."""

import math
from typing import Any

from dask_rom.cli.output import Result, describe_model, describe_snapshots, table
from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError, format_bytes, format_point
from dask_rom.formats.readers.choice import SUFFIXES, open_file
from dask_rom.model.model import Model, load
from dask_rom.pde.stability import linear_stability
from dask_rom.pde.study import Study
from dask_rom.solvers.built_in import BuiltInSolver
from dask_rom.store.location import Location
from dask_rom.store.ownership import kind_of
from dask_rom.store.snapshots import SnapshotStore
from dask_rom.workflows.folder import StudyFolder

_MOST_POINTS = 200


def describe(source: str, storage_options: dict[str, Any], suggestions: int) -> list[Result]:
    """Describe whatever `source` is."""
    location = Location.of(source, storage_options)
    kind, made = kind_of(location), StudyFolder(location).model
    if not kind and (kind := kind_of(made)):
        location = made
    if kind == "model":
        model = load(location)
        return [describe_model(model), *([_suggestions(model, suggestions)] if suggestions else [])]
    if suggestions:
        raise InputError(f"--suggest needs a model, and {location} is not one.")
    if kind in ("snapshots", "checkpoint"):
        return _store(SnapshotStore.open(location))
    if location.suffix in SUFFIXES or not location.is_local:
        with open_file(location) as contents:
            arrays = {
                n: {"shape": a.shape, "dims": a.dims, "dtype": a.dtype.name}
                for n, a in contents.arrays.items()
            }
            return [({"arrays": arrays}, [contents.listing()])]
    return [_study(Study.load(source))]


def _suggestions(model: Model, count: int) -> Result:
    points = model.suggest(count)
    return {"suggested": points}, ["Simulate next:", *map(format_point, points)]


def _store(store: SnapshotStore) -> list[Result]:
    status = store.status()
    unfinished = store.run_count - len(status.done) - len(status.failed) - len(status.dropped)
    data = {
        "done": len(status.done),
        "unfinished": unfinished,
        "failed": list(status.failed.values()),
    }
    summary = f"{len(status.done)} runs done, {unfinished} unfinished, {len(status.failed)} failed"
    done = [describe_snapshots(store.dataset(sorted(status.done)))] if status.done else []
    return [*done, ({"status": data}, [summary, *status.failed.values()])]


def _study(study: Study) -> Result:
    points, species = study.points, study.system.species
    size = 8 * len(points) * len(species) * study.time.snapshots * math.prod(study.grid.points)
    lines = table(
        [
            ("species", ", ".join(species)),
            ("grid", f"{' x '.join(map(str, study.grid.points))}, {study.grid.boundary}"),
            ("time", f"{study.time.snapshots} snapshots, to t = {study.time.end:g}"),
            ("runs", f"{len(points)}, and {len(study.test_points)} to test"),
            ("store", f"{format_bytes(size)} before lossless compression"),
        ]
    )
    BuiltInSolver(study).require_memory(1, Memory.of_client())  # judging stability takes the grid
    rows, records = [[*points[0], "uniform state", "growth rate"]], []
    for point in points[:_MOST_POINTS]:
        verdict, growth = linear_stability(study, point)
        records.append({"parameters": point, "stability": verdict, "growth_rate": growth})
        rows.append(
            [
                *(f"{x:.6g}" for x in point.values()),
                verdict,
                "-" if growth is None else f"{growth:.3g}",
            ]
        )
    more = [f"and {len(points) - _MOST_POINTS} more"] if len(points) > _MOST_POINTS else []
    data = {
        "runs": len(points),
        "snapshots": study.time.snapshots,
        "bytes": size,
        "points": records,
    }
    return {"study": data}, [*lines, "", *table(rows), *more]
