"""What resampling in time costs. No model can see that, since it has only the resampled runs.

Between the saved times a and b, a straight line misses by about f[a, b, c] (t − a) (t − b), with
the divided difference to a third time c (Stoer and Bulirsch, *Introduction to Numerical Analysis*,
section 2.1). That is the gap between the line and the parabola through all three.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import numpy as np

from dask_rom.errors import InputError
from dask_rom.ingestion.pipeline.assembly import Run
from dask_rom.ingestion.pipeline.reading import Extraction, SnapshotReader
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.times import as_numbers
from dask_rom.tensor.indexing import spread

#: The miss is taken at this many of the store's times, each of which reads three snapshots.
_TIMES = 8
#: About this many values of a snapshot are read (2 MB).
_VALUES = 2**18
#: A miss below this share of a field's change in time is below the error of most models.
_HARMLESS = 1e-3


def resampling_notes(run: Run, extraction: Extraction) -> Iterator[str]:
    """Say of each field that resampling this run changes by much, how much."""
    with ExitStack() as stack, suppress(InputError):  # copying the run will name its fault
        reader = SnapshotReader(extraction, stack)
        fields = [one.layout for one in extraction.fields.values() if not one.layout.is_steady]
        for field in fields if reader.resamples(run) and run.steps > 2 else ():
            miss, size, change = _norms(reader, run, field, np.asarray(extraction.times))
            if miss > _HARMLESS * change:
                # One digit, so that the runs of a sweep say the same.
                yield (
                    f"Resampling in time changes {field.name!r} by about {miss / size:.0e}. No "
                    "model's tol or estimated error counts that. Save the runs more often, or all "
                    "at the same times."
                )


def _norms(reader: SnapshotReader, run: Run, field: FieldLayout, times: np.ndarray) -> np.ndarray:
    """Return the norms of a sample's miss, of its values, and of their change in time."""
    stamps = np.asarray(run.times)
    own, wanted = (np.asarray(as_numbers(one, stamps[0])) for one in (stamps, times))
    lefts = np.clip(np.searchsorted(own, wanted, "right") - 1, 0, len(own) - 2)
    products = (wanted - own[lefts]) * (wanted - own[lefts + 1])
    misses, values = [], []
    for left in np.unique(lefts[spread(len(lefts), _TIMES)]).tolist():
        steps = slice(first := min(left, len(own) - 3), first + 3)
        three = reader.saved_steps(run, field.name, steps, _middle(field)).reshape(3, -1)
        slopes = np.diff(three.astype(float), axis=0) / np.diff(own[steps])[:, None]
        product = np.sqrt(np.mean(products[lefts == left] ** 2))
        misses.append((slopes[1] - slopes[0]) / np.ptp(own[steps]) * product)
        values.append(three[1])
    parts = np.array([misses, values, values - np.mean(values, axis=0)])
    return np.hypot.reduce(np.where(np.isfinite(parts), parts, 0).reshape(3, -1), axis=1)


def _middle(field: FieldLayout) -> list[slice]:
    """Return the whole of a snapshot, or the middle of a large one."""
    shape = field.tensor_shape[1:]
    share = min(1, _VALUES / math.prod(shape)) ** (1 / max(1, len(shape)))
    lengths = [math.ceil(share * n) for n in shape]
    return [slice((n - k) // 2, (n - k) // 2 + k) for n, k in zip(shape, lengths, strict=True)]
