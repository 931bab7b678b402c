"""The predictors that a model file may name."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.predictors.aligned.predictor import AlignedPredictor
from dask_rom.predictors.dynamics.predictor import DynamicsPredictor
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.protocol import Predictor, TrainingRuns

PREDICTORS: dict[str, type[Predictor]] = {
    InterpolatingPredictor.kind: InterpolatingPredictor,
    AlignedPredictor.kind: AlignedPredictor,
    DynamicsPredictor.kind: DynamicsPredictor,
}


def read_predictor(
    kind: str,
    runs: TrainingRuns,
    settings: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    earlier: Iterable[Predictor],
) -> Predictor:
    """Return a saved predictor, given those of the fields before it, with which it may share."""
    if kind not in PREDICTORS:
        raise FormatError(f"the predictor {kind!r} is unknown")
    systems = [one.system for one in earlier if isinstance(one, DynamicsPredictor)]
    if kind == DynamicsPredictor.kind and systems:
        return DynamicsPredictor.from_arrays(runs, settings, arrays, systems[0])
    return PREDICTORS[kind].from_arrays(runs, settings, arrays)
