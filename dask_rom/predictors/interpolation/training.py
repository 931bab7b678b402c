"""Fitting an interpolator to each field."""

from collections.abc import Mapping
from functools import partial

from threadpoolctl import threadpool_limits

from dask_rom.cluster.mapping import in_parallel, in_turn
from dask_rom.parameters.design import Design
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.tuning import tuning_bytes
from dask_rom.predictors.protocol import Predictor, TrainingRuns
from dask_rom.predictors.training import CompressedRuns, TrainingOptions
from dask_rom.snapshots.layout import Layout

#: From this many runs on, tuning takes long enough to be shared among tasks.
_SLOW_TO_TUNE = 150
#: From this many fields on, each is a task. Fewer are taken in turn, and their trials are tasks.
_MANY_FIELDS = 4
#: With fewer runs, the threads of BLAS gain nothing here, and spin on cores that workers need.
_WORTH_THREADS = 800


def check(design: Design, layout: Layout | None, fixed: Interpolation) -> None:
    """Do nothing: every fit checks its interpolation, whatever its predictor."""


def fit(runs: CompressedRuns, options: TrainingOptions) -> dict[str, Predictor]:
    """Interpolate every field."""
    fields = {name: runs.of_field(name) for name in runs.layout.fields}
    return dict(interpolated(fields, options.fixed))


def interpolated(
    fields: Mapping[str, TrainingRuns], fixed: Interpolation
) -> dict[str, InterpolatingPredictor]:
    """Tune an interpolator for each field of the same runs."""
    count, names = next(iter(fields.values())).design.count, list(fields)
    each = in_parallel("Tuning", tuning_bytes(count)) if count >= _SLOW_TO_TUNE else in_turn
    of_fields, of_trials = (each, in_turn) if len(names) >= _MANY_FIELDS else (in_turn, each)
    tuned = partial(InterpolatingPredictor.fit, fixed=fixed, each=of_trials)
    with threadpool_limits(1 if count < _WORTH_THREADS else None):
        return dict(zip(names, of_fields(tuned, fields.values()), strict=True))
