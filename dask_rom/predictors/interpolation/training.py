"""Fitting an interpolator to each field."""

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import current_client
from dask_rom.parameters.design import Design
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.tuning import tuning_bytes
from dask_rom.predictors.protocol import Predictor
from dask_rom.predictors.training import CompressedRuns, TrainingOptions
from dask_rom.snapshots.layout import Layout

#: From this many runs on, tuning takes seconds, and the fields are tuned side by side.
_SLOW_TO_TUNE = 200


def check(design: Design, layout: Layout | None, fixed: Interpolation) -> None:
    """Do nothing: every fit checks its interpolation, whatever its predictor."""


def fit(runs: CompressedRuns, options: TrainingOptions) -> dict[str, Predictor]:
    """Interpolate every field."""
    fields = {name: runs.of_field(name) for name in runs.layout.fields}
    count = runs.layout.design.count
    is_worth_sending = count >= _SLOW_TO_TUNE and len(fields) > 1 and current_client()
    if not (is_worth_sending and tuning_bytes(count) < Memory.of_workers().per_task):
        return {
            name: InterpolatingPredictor.fit(own, options.fixed) for name, own in fields.items()
        }
    graph = TaskGraph("Tuning")
    tasks = [
        graph.add(InterpolatingPredictor.fit, graph.share(own), options.fixed)
        for own in fields.values()
    ]
    return dict(zip(fields, graph.compute(tasks), strict=True))
