"""The kinds of predictor: the one place that lists them. It imports none until it is needed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PredictorKind:
    """Where a kind's code is, and when a fit tries it."""

    #: Its class, as ``module:name``. Loading a model needs no more, and so no dask.
    predictor: str
    #: The module that fits it, which follows `Trainer`.
    trainer: str
    #: Whether ``predictor="auto"`` tries it.
    is_automatic: bool = False
    #: Whether it learns from the snapshots themselves, and not just from their compression.
    reads_snapshots: bool = False
    #: Whether it is tried if, and only if, there are cheap runs.
    takes_cheap_runs: bool = False


#: The kind that every field gets first, and keeps unless a later kind wins.
BASELINE = "interpolation"
#: By their names in model files and in ``predictor=``, in the order in which they are tried.
PREDICTORS = {
    BASELINE: PredictorKind(
        "dask_rom.predictors.interpolation.predictor:InterpolatingPredictor",
        "dask_rom.predictors.interpolation.training",
    ),
    "aligned": PredictorKind(
        "dask_rom.predictors.aligned.predictor:AlignedPredictor",
        "dask_rom.predictors.aligned.training",
        is_automatic=True,
    ),
    "dynamics": PredictorKind(
        "dask_rom.predictors.dynamics.predictor:DynamicsPredictor",
        "dask_rom.predictors.dynamics.training",
        reads_snapshots=True,
    ),
    "multifidelity": PredictorKind(
        "dask_rom.predictors.fidelity.predictor:FidelityPredictor",
        "dask_rom.predictors.fidelity.training",
        takes_cheap_runs=True,
    ),
}
