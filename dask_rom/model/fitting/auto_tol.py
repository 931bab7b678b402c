"""Choosing a tolerance that is as tight as the predictions can use.

A small sample of the runs is fitted first. Its model tells how large the errors between the runs
are; a tolerance well below those changes them little. Where the errors are mostly noise, a
tolerance just above the noise is tried too, since removing noise costs no accuracy.

The sample has too few times to be aligned. So if a field is then aligned, and its smaller errors
call for a much tighter tolerance, the snapshots are read again.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.routes import compress_source
from dask_rom.compression.sample import rounded_up, sample_field
from dask_rom.compression.tiles.long_factor import LongFactor
from dask_rom.logs import stage
from dask_rom.model.fitted import FittedModel
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.snapshots.source import Source

logger = logging.getLogger(__name__)

#: The sample has about this many values in all (32 MB).
_SAMPLE_VALUES = 2**22
#: The fewest and the most values that are sampled from one run.
_VALUES_PER_RUN = (2**8, 2**16)
#: Tolerances to try, as multiples of the noise. The first lets even a single block drop its noise.
_ABOVE_NOISE = (1.6, 1.3, 1.1)
#: Such a tolerance may raise the sample's errors by this factor, which a sample overstates.
_ALLOWED_GROWTH = 1.04
#: It must also shrink the model by this factor.
_WORTHWHILE_SHRINKING = 2
#: Up to this many times the useful tolerance, errors grow by about a percent.
_WORTH_FITTING_AGAIN = 2
#: With fewer singular values, their median is no estimate of the noise.
_FEWEST_VALUES = 16


@stage(logger, "Choosing tol from a sample")
def choose_tol(layout: Layout, source: Source, fixed: Interpolation) -> float | None:
    """Return the tolerance for all the fields, or None if the runs do not tell."""
    if layout.design.count < 3 or layout.design.two_valued:
        logger.info("Some parameter was run at fewer than three values")
        return None
    fields = layout.fields.values()
    tol = attempt("a tolerance", lambda: min(_tol_for(f, layout, source, fixed) for f in fields))
    return None if isinstance(tol, Failure) else tol


def tighter_tol(model: FittedModel) -> float | None:
    """Return a tolerance to fit again with, if alignment can use a much tighter one.

    The sample has too few times to be aligned, so it told of interpolation's larger errors.
    """
    aligned = [f for f in model.fields.values() if f.predictor.kind != InterpolatingPredictor.kind]
    useful = min((field.useful_tol or math.inf for field in aligned), default=math.inf)
    return useful if model.tol and _WORTH_FITTING_AGAIN * useful < model.tol else None


def sample_of_runs(field: FieldLayout, layout: Layout, source: Source) -> np.ndarray:
    """Return the same few encoded values of every run, as ``(run, time, cell)``."""
    runs = layout.design.count
    values = int(np.clip(_SAMPLE_VALUES // runs, *_VALUES_PER_RUN))
    return sample_field(source, field, layout.design, range(runs), values)


def _tol_for(field: FieldLayout, layout: Layout, source: Source, fixed: Interpolation) -> float:
    design, sample = layout.design, sample_of_runs(field, layout, source)
    small = FieldLayout(f"a sample of {field.name}", ("time", "cell"), sample.shape[1:], {})
    dataset = xr.Dataset({small.name: (("run", *small.dims), sample)})
    in_memory = Source.of(dataset, [small])

    def compressed(tol: float) -> CompressedField:
        alone = replace(layout, fields={small.name: small})
        return compress_source(alone, in_memory, tol, None)[small.name]

    def modelled(runs: CompressedField, settings: Interpolation) -> FieldModel:
        training = TrainingRuns(design, runs.coefficients, runs.errors)
        return FieldModel(runs, training, InterpolatingPredictor.fit(training, settings))

    def left_out_misses(model: FieldModel) -> np.ndarray:
        coefficients = model.predictor.left_out.predictions
        predicted = model.compressed.values(coefficients, [slice(None)] * 2)
        return np.linalg.norm(predicted - sample, axis=(1, 2))

    exact = modelled(_exact(sample, small), fixed)
    safe = exact.useful_tol or exact.tightest_tol

    def is_worthwhile(tol: float) -> bool:
        trial = modelled(compressed(tol), fixed)
        # Run by run, so that one that is hard to predict cannot hide the harm to all the others.
        growth = relative(left_out_misses(trial), left_out_misses(exact))
        is_harmless = max(growth.mean(), np.median(growth)) <= _ALLOWED_GROWTH
        return bool(
            is_harmless
            and _WORTHWHILE_SHRINKING * trial.compressed.nbytes < compressed(safe).nbytes
        )

    for tol in (tol for tol in above_noise(sample) if safe < tol < 1):
        if attempt(f"tol={tol:g}", partial(is_worthwhile, tol)) is True:
            logger.info(
                "%s: tol=%g drops its noise, and hardly changes its errors", field.name, tol
            )
            return tol
    is_floor = safe <= exact.tightest_tol
    reason = "the tightest that is of use" if is_floor else "well below its errors between the runs"
    logger.info("%s: tol=%g is %s", field.name, safe, reason)
    return safe


def _exact(sample: np.ndarray, field: FieldLayout) -> CompressedField:
    """Return a sample in the form of a compression that loses nothing."""
    runs, times, cells = sample.shape
    left, values, rows = np.linalg.svd(sample.reshape(runs, -1), full_matrices=False)
    whole = LongFactor.in_memory(rows.reshape(-1, times, cells))
    core, errors = np.eye(len(values)), np.zeros(runs)
    return CompressedField(
        Encoding(field), core, left * values, (), (values, values), errors, whole
    )


def above_noise(sample: np.ndarray) -> Iterator[float]:
    """Yield tolerances just above the relative noise of the run in which it is largest.

    White noise of variance σ² in an m × n matrix, m ≤ n, has squared singular values whose median
    is about σ²·n·(1 − m / 3n), by the law of Marchenko and Pastur. A signal of low rank hardly
    moves that median (Gavish and Donoho's estimate of the noise).
    """
    runs, times, cells = sample.shape
    for matrix in (sample.reshape(runs * times, cells), sample.reshape(runs, times * cells)):
        matrix = matrix[:, matrix.any(axis=0)]  # masked cells have no noise
        short, long = sorted(matrix.shape)
        if short >= _FEWEST_VALUES:
            values = np.linalg.svdvals(matrix)
            variance = np.median(values) ** 2 / (long - short / 3)
            if values[short // 4] ** 2 > variance * (math.sqrt(long) + math.sqrt(short)) ** 2:
                return  # beyond the law's upper edge: a signal that decays slowly, and no noise
            per_run = variance * matrix.size / runs
            energies = np.square(sample).sum(axis=(1, 2))
            noise = math.sqrt(per_run / energies[energies > 0].min())
            yield from (rounded_up(factor * noise) for factor in _ABOVE_NOISE if noise > 0)
            return
