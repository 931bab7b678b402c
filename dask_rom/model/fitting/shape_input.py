"""Making the shape an input, and choosing how many of its modes the predictors see.

Too few modes hide what matters, and too many are noise. So each number is tried by the
leave-one-out error of a plain Matérn kernel, which takes milliseconds where tuning takes a second.
The tuner then decides between the best few, as it does more with few modes than that kernel does.
"""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.errors import InputError
from dask_rom.formats.cells import POSITION
from dask_rom.morphing.comparing import sample_of_boundary, sample_of_nodes
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.parameters.shapes import ShapeInput, with_depth
from dask_rom.parameters.space import ParameterSpace
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.store.runs.originals import GAP
from dask_rom.tensor.indexing import spread

logger = logging.getLogger(__name__)

#: The numbers of modes that are tried. Tuning takes time in their square.
_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 25, 32)
#: Each mode needs this many runs.
_RUNS_PER_MODE = 2
#: A mode that moves the nodes by less than this share of the body's size is rounding.
_FAINTEST_MODE = 1e-7
#: The fewest modes whose error is within each of these factors of the least go on to be tuned.
_AS_GOOD = (1.05, 1.2, 1.5)
#: They are judged by this many fields, as each is tuned once more.
_JUDGED_FIELDS = 2
#: A number describes the shape if the shape predicts it to within this share of its spread. Of an
#: unrelated one, the share is about 1.
_DESCRIBES = 0.7
#: It stays a parameter all the same, if that cuts the error to this share.
_HELPS = 0.5
#: The kernel's lengths, as multiples of the first mode's range; and its nuggets.
_LENGTHS = (0.3, 1, 3, 10)
_NUGGETS = (1e-9, 1e-6, 1e-3)
#: A number's range counts as these multiples of that range.
_BALANCES = (0.3, 1, 3)
#: So many runs rank the choices well enough.
_MOST_RUNS = 300


def read_shape(snapshots: xr.Dataset, inputs: Sequence[str] | str | None) -> ShapeInput | None:
    """Return the runs' shape with all the modes that may be tried, if it is to be an input."""
    if not (names := [inputs] if isinstance(inputs, str) else list(inputs or ())):
        return None
    if names != [POSITION]:
        raise InputError(f"The only input that is taken is {POSITION!r}, not {names!r:.60}.")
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
    _, sizes, modes = np.linalg.svd(rows - mean, full_matrices=False)
    count = min(np.sum(sizes > _FAINTEST_MODE * np.sqrt(len(rows))), _COUNTS[-1])
    if not count:
        raise InputError("The runs all have the same shape, so that cannot be an input.")
    modes = modes[: min(count, max(1, len(rows) // _RUNS_PER_MODE))]
    modes *= np.sign(modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)])[:, None]
    shape = ShapeInput(POSITION, sample, mean, modes, np.empty(0))
    return replace(shape, values=np.array([shape.coefficients(row) for row in rows]))


def with_chosen_modes(
    design: Design, fields: Mapping[str, CompressedField], *, may_drop: bool
) -> Design:
    """Return the design with the best number of modes.

    If it `may_drop` them, it is also without the numbers that only describe the shape.
    """
    space, runs = design.space, design.order()[spread(design.count, _MOST_RUNS)]
    if space.shape is None or design.count < 3:
        return design
    modes = space.shape.values[runs] / np.ptp(space.shape.values[:, 0])
    own = [one for name, one in fields.items() if name != POSITION] or list(fields.values())
    values = [one.coefficients[runs] for one in own]
    numbers = {n: (v / np.ptp(v))[runs, None] for n, v in space.numbers.items() if np.ptp(v)}
    counts = sorted({min(count, modes.shape[1]) for count in _COUNTS})

    def errors(names: Sequence[str], wanted: Sequence[np.ndarray] = values) -> np.ndarray:
        columns = [numbers[name] for name in names]
        return np.array([_left_out_error(modes[:, :count], columns, wanted) for count in counts])

    implied = [n for n in numbers if may_drop and errors([], [numbers[n]]).min() < _DESCRIBES]
    others = [name for name in numbers if name not in implied]
    found = errors(others)
    implied = [name for name in implied if errors([*others, name]).min() > _HELPS * found.min()]
    if len(others) + len(implied) < len(numbers):
        found = errors([name for name in numbers if name not in implied])
    kept = tuple(one for one in space.parameters if one.name not in implied)
    shape = replace(space.shape, implied=tuple(implied))
    designs = [
        Design.of(ParameterSpace(kept, space.units, shape.leading(count)), design.count)
        for count in sorted({counts[np.argmax(found <= x * found.min())] for x in _AS_GOOD})
    ]
    is_open = len(designs) > 1 and design.count <= _MOST_RUNS
    chosen = min(designs, key=partial(_tuned_error, own)) if is_open else designs[-1]
    logger.info("The inputs are %s; the shape stands for %s", chosen.space.columns, implied)
    chosen.check_distinct()
    return chosen


def _tuned_error(fields: Sequence[CompressedField], design: Design) -> float:
    """Return the product of some fields' mean leave-one-out errors."""

    def error(field: CompressedField) -> float:
        runs = TrainingRuns(design, field.coefficients, field.errors)
        errors = InterpolatingPredictor.fit(runs, Interpolation()).left_out.errors
        return float(np.mean(errors, where=np.isfinite(errors)))

    found = attempt("fewer modes", lambda: math.prod(map(error, fields[:_JUDGED_FIELDS])))
    return math.inf if isinstance(found, Failure) else found


def _left_out_error(
    modes: np.ndarray, numbers: Sequence[np.ndarray], wanted: Sequence[np.ndarray]
) -> float:
    """Return the best kernel's miss over the values' spread, as a geometric mean over `wanted`.

    The misses come from one inverse (Rippa, *Advances in Computational Mathematics* 11, 1999).
    """
    centred, best = [one - one.mean(axis=0) for one in wanted], np.full(len(wanted), np.inf)
    for balance, length in itertools.product(_BALANCES if numbers else [1], _LENGTHS):
        points = np.hstack([modes, *(balance * column for column in numbers)]) / length
        gaps = distances(points, points)
        sizes, axes = np.linalg.eigh((1 + gaps + gaps**2 / 3) * np.exp(-gaps))
        for nugget in _NUGGETS:
            inverse = axes / (sizes.clip(0) + nugget) @ axes.T
            misses = [np.linalg.norm(inverse @ one, axis=1) / inverse.diagonal() for one in centred]
            best = np.minimum(best, np.mean(misses, axis=1))
    spreads = np.array([np.linalg.norm(one, axis=1).mean() for one in centred])
    return float(np.exp(np.log(best[spreads > 0] / spreads[spreads > 0]).sum() / len(wanted)))
