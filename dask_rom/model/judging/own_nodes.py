"""Comparing a model with morphed runs on their own meshes, which their store has kept."""

import numpy as np
import xarray as xr

from dask_rom.formats.cells import place_of
from dask_rom.model.judging.sums import Contenders, pointwise_errors, snapshot_sums, summarise
from dask_rom.morphing.datasets import Crossing
from dask_rom.morphing.domain import Domain
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.runs.origin import Origin
from dask_rom.store.runs.originals import ERROR_PREFIX, GAP, sampled
from dask_rom.store.runs.records import RunWriter
from dask_rom.tensor.scaling import shift


def originals_of(snapshots: xr.Dataset, field: FieldLayout) -> list[RunWriter] | None:
    """Return where each run's own values are kept, if the field is still as its store has it."""
    origin, place = Origin.of(snapshots), place_of(field.dims)
    is_kept = {GAP, ERROR_PREFIX + field.name} <= snapshots.coords.keys()
    # Weights are those of the reference's nodes, and give a norm that any mesh has alike.
    if not (origin and origin.originals and place and is_kept) or field.root_weights is not None:
        return None
    last = snapshots[field.name].variable.isel(time=-1, missing_dims="ignore")
    samples = last.isel({place: sampled(last.sizes[place])}).transpose("run", place, ...).values
    runs = origin.originals.places_of(snapshots[GAP].values, field.name, samples)
    is_alike = field.dims[not field.is_steady] == place
    return [origin.originals.writers[run] for run in runs] if runs and is_alike else None


def compare_run(
    run: int, writer: RunWriter, reference: Domain, fields: dict[str, Contenders]
) -> dict[str, np.ndarray]:
    """Return for each field the measures of one run, as `summarise` has them."""
    mesh, sums = writer.attached("mesh"), {name: list[np.ndarray]() for name in fields}
    back = Crossing(reference.moved_to(mesh["bent"]), mesh["nodes"], mesh["centres"])
    for start in writer.attached("cost")["starts"].tolist():
        for name, values in writer.attached(str(start)).items():
            if (job := fields.get(name)) is None:
                continue
            field, exponent = job.compressed.field, job.compressed.value_exponent
            key = slice(start, start + len(values)), *(slice(0, n) for n in field.tensor_shape[1:])
            predicted = back(job.values(run, key), str(place_of(field.dims)), axis=2)
            shares = pointwise_errors(values, predicted[0], field)
            truth, predicted = (shift(one.astype(float), -exponent) for one in (values, predicted))
            sums[name].append(snapshot_sums(truth, predicted, np.ones(truth[0].size), shares)[None])
    return {name: summarise(parts) for name, parts in sums.items()}
