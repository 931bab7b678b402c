"""The predictors that a model file may name."""

from dask_rom.predictors.aligned.predictor import AlignedPredictor
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.protocol import Predictor

PREDICTORS: dict[str, type[Predictor]] = {
    InterpolatingPredictor.kind: InterpolatingPredictor,
    AlignedPredictor.kind: AlignedPredictor,
}
