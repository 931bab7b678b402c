"""Making a study's runs on the cluster, into a snapshot store."""

import os
from collections.abc import Sequence

import xarray as xr

from dask_rom.errors import InputError
from dask_rom.ingestion.destination import Destination
from dask_rom.parameters.points import Point
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.studies.study import Study, checked_points
from dask_rom.workflows.simulators import simulator_of


def simulate(
    study: Study,
    store: Url | Location,
    *,
    points: Sequence[Point] | None = None,
    morph: Url | None = None,
    overwrite: bool = False,
    skip_failed: bool = False,
    allow_command: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Solve a study's runs in parallel, and stream them into a snapshot store.

    A store that the same study began is continued: finished runs are kept, an interrupted
    or failed run goes on from its last block (a command's begins again), and new points are
    appended.

    Parameters
    ----------
    study : Study
        What to solve.
    store : str or path
        A path or fsspec URL that every worker can reach.
    points : sequence of dict, optional
        The parameter points, such as ``study.test_points``. By default, the study's sweep.
    morph : str or path, optional
        For a study with ``solver.morph``: the store or model whose reference mesh to take.
    overwrite : bool
        Start afresh, replacing an existing snapshot store. Nothing else is ever replaced.
    skip_failed : bool
        Return the other runs if some fail, instead of raising once those are done.
    allow_command : bool
        Let a study with a ``[solver]`` table run its command, which can do all that you can.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        The runs at `points`, lazily, with dims ``(run, time, *space)``.

    Examples
    --------
    >>> import dask_rom
    >>> study = dask_rom.Study.load("demo").replace(grid={"points": [17, 17]}, time={"end": 0.1})
    >>> dask_rom.simulate(study, "runs.zarr").u.shape
    (9, 11, 17, 17)
    """
    location = Location.of(store, storage_options)
    simulator = simulator_of(study, allow_command=allow_command)
    simulator.check(location)
    points = checked_points(study, study.points if points is None else points)
    if morph is not None and not (simulator.morphs and isinstance(morph, str | os.PathLike)):
        raise InputError("morph= names a store or a model, for a study with solver.morph = true.")
    like = {"reference": Location.of(morph, storage_options)} if morph else {}
    destination = Destination(location, overwrite)
    return simulator.simulate(points, destination, skip_failed=skip_failed, **like)
