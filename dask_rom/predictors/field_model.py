"""One field of a model: its compressed runs, joined with their predictor."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.energies import miss_energies
from dask_rom.formats.cells import POSITION
from dask_rom.parameters.coverage import later_excess, untried_forcing
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.predictors.aligned.path_check import PathCheck
from dask_rom.predictors.own_units import DecodedRuns
from dask_rom.predictors.protocol import Cost, Estimate, Predictor, TrainingRuns
from dask_rom.predictors.registry import PREDICTORS
from dask_rom.predictors.trivial import TRIVIAL_SHARE
from dask_rom.snapshots.coefficients import Coefficients, Solutions
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.store.runs.originals import ERROR_PREFIX
from dask_rom.tensor.indexing import sample_key, spread

#: Errors below this many times the tolerance are compression noise, and no predictor removes them.
NOISE_FACTOR = 10
#: The same for the error there and back, which both a run and its prediction have.
_MORPH_FACTOR = 2
#: A model whose error is below this share of the runs' spread is never called trivial.
_SPREAD_SHARE = 0.25
#: An error below this is mere rounding.
_ROUNDING = 1e-12
#: With fewer runs, leaving one out says nothing of the gaps between them.
_FEWEST_TELLING_RUNS = 3
#: With fewer runs, half are at the ends, where leaving them out means extrapolating.
_FEWEST_INNER_MAJORITY = 5
#: Compression adds to an error e in squares, so tol ≤ 0.32 e keeps the growth under 5 %. A third of
#: that allows for an estimate of e that is three times too high.
_USEFUL_SHARE = 0.1
#: The tightest useful tolerance, as a share of the runs' spread. Data is seldom more exact.
_TIGHTEST_SHARE = 1e-8
#: Nor can float64 be compressed much more tightly than this.
_TIGHTEST_TOL = 1e-12
#: The loosest tolerance that is ever chosen. Beyond it, the training runs look wrong.
_LOOSEST_TOL = 0.1
#: Enough points between the runs for a median.
_SURVEYED_RUNS = 256
#: The extremes are found in this many values of all the runs together (8 MB).
_SAMPLED_VALUES = 2**20
#: The error of a logarithm is clipped to this, so that its exponential does not overflow.
_LARGEST_LOG_ERROR = 100
#: The misses of aligned runs are summed over this many times.
_SUMMED_TIMES = 48
#: What an input's modes leave out causes at least this quantile of the left-out errors.
_HIDDEN_QUANTILE = 0.25
#: Learned dynamics err by about this many times that for each unit of a forcing's strangeness.
_FORCED_GROWTH = 10


def training_runs(compressed: CompressedField, layout: Layout) -> TrainingRuns:
    """Return what a predictor learns from."""
    times = layout.times_of(compressed.field.name)
    trips = layout.coordinates.variables.get(ERROR_PREFIX + compressed.field.name, 0.0)
    morph_errors = np.zeros(layout.design.count) + np.asarray(trips) if layout.is_morphed else None
    return TrainingRuns(
        layout.design, compressed.coefficients, compressed.errors, times, morph_errors
    )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A field at some points."""

    coefficients: Coefficients
    errors: np.ndarray
    #: Whether the error matters there, and a trivial predictor would do as well.
    is_trivial: np.ndarray
    #: The errors by which that was judged: the model's, and that predictor's.
    compared_errors: np.ndarray
    trivial_errors: np.ndarray
    #: How far an aligned prediction gets from the runs' mean state, over how far they do; else 0.
    reaches: np.ndarray


@dataclass(frozen=True, eq=False)
class FieldModel:
    """All that predicts one field."""

    compressed: CompressedField
    runs: TrainingRuns
    predictor: Predictor
    #: Errors in the field's own units, over those of its encoded numbers.
    error_gain: float = 1.0

    def with_error_gain(self) -> "FieldModel":
        """Return the model, having found how decoding changes its errors."""
        if self.field.transform is None or self.design.count == 1:
            return self
        gains = DecodedRuns(self.compressed).gains(self.predictor.left_out.predictions)
        gains = gains[np.isfinite(gains) & (gains > 0)]
        return replace(self, error_gain=float(np.median(gains))) if gains.size else self

    @property
    def field(self) -> FieldLayout:
        """The field's name, dims and shape."""
        return self.compressed.field

    @property
    def design(self) -> Design:
        """The parameters of the training runs."""
        return self.runs.design

    @property
    def has_cheap_runs(self) -> bool:
        """Whether its predictor has learned from runs of a lower fidelity."""
        return PREDICTORS[self.predictor.kind].takes_cheap_runs

    @property
    def morph_errors(self) -> np.ndarray:
        """Each run's relative error on the way to the reference mesh and back, or 0."""
        known = self.runs.morph_errors
        return np.zeros(self.design.count) if known is None else known

    @property
    def is_morphed_shape(self) -> bool:
        """Whether it is the bent mesh's nodes, which in runs of one shape differ by noise alone."""
        return self.field.name == POSITION and self.runs.morph_errors is not None

    @property
    def has_states(self) -> bool:
        """Whether a predicted snapshot is a short vector, with the field's own distances."""
        is_plain = self.compressed.factors and self.compressed.encoding.keeps_distances
        return bool(is_plain) and self.predictor.cost < Cost.INTEGRATION

    @property
    def is_linear(self) -> bool:
        """Whether its values are linear in a row of coefficients."""
        return self.predictor.cost is Cost.ROW and self.compressed.encoding.keeps_distances

    def estimate(self, points: np.ndarray, coefficients: Coefficients) -> Estimate:
        """Estimate the errors of the encoded numbers. Every error bar is made from this."""
        return self._checked(points, coefficients)[0]

    def typical_errors(self, points: np.ndarray) -> Estimate:
        """Return the predictor's own estimate, which is quicker, and enough for a fit's choices."""
        return self.predictor.estimate(points, self.predictor.coefficients(points))

    def in_own_units(self, errors: np.ndarray, coefficients: Coefficients) -> np.ndarray:
        """Turn relative errors of the encoded numbers into those of the predicted values."""
        errors = self.error_gain * errors
        if self.field.transform != "log":
            return errors
        if isinstance(coefficients, np.ndarray):  # it is a logarithm's absolute error that counts
            usual = np.median(np.linalg.norm(self.runs.coefficients, axis=1))
            errors *= np.linalg.norm(coefficients, axis=1) / usual if usual else 1
        # As for each value, two deviations must hold what they held before the exponential.
        return np.expm1(2 * errors.clip(max=_LARGEST_LOG_ERROR)) / 2

    def evaluate(self, points: np.ndarray) -> Evaluation:
        """Predict the coefficients at some points, and judge them."""
        coefficients = self.predictor.coefficients(points)
        estimate, reaches = self._checked(points, coefficients)
        doubt = np.maximum(estimate.typical_error, estimate.left_out if self.is_trivial else 0)
        is_matched = (estimate.compared >= TRIVIAL_SHARE * estimate.trivial) & (
            estimate.trivial > 0
        )
        return Evaluation(
            coefficients,
            errors=self.in_own_units(estimate.error, coefficients),
            is_trivial=is_matched & (doubt > self._harmless_error),
            compared_errors=self.error_gain * estimate.compared,
            trivial_errors=self.error_gain * estimate.trivial,
            reaches=reaches,
        )

    def _checked(
        self, points: np.ndarray, coefficients: Coefficients
    ) -> tuple[Estimate, np.ndarray]:
        estimate = self.predictor.estimate(points, coefficients)
        if self.runs.morph_errors is not None:  # it is much the same for any shape
            usual = np.sqrt(np.mean(self.morph_errors**2)) / self.error_gain
            estimate = replace(estimate, own_error=np.hypot(estimate.own_error, usual))
        if self.design.space.fields:
            estimate = replace(estimate, own_error=self._with_inputs(points, estimate.own_error))
        if isinstance(coefficients, np.ndarray | Solutions):
            return estimate, np.zeros(len(points))
        doubts, reaches = self._path_check(coefficients)
        return replace(estimate, own_error=np.hypot(estimate.own_error, doubts)), reaches

    def _with_inputs(self, points: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Add to the errors what the predictor cannot see of the input fields.

        An input that lies d times the inputs' spread from them changes a field by about d times its
        own spread, which interpolation misses and dynamics miss only in part. Even a usual one
        differs from the nearest run's in what the modes leave out, as every left-out run's does.
        """
        space, left_out = self.design.space, self.predictor.left_out.errors
        left_out = left_out[np.isfinite(left_out)]
        least = np.quantile(left_out, _HIDDEN_QUANTILE) if left_out.size else 0.0
        rate, is_forced = self.compressed.spread, self.predictor.cost is Cost.INTEGRATION
        rate = min(rate, _FORCED_GROWTH * least) if is_forced else rate
        for name, field in space.fields.items():
            columns = points[:, space.slices[name]]
            errors = np.maximum(errors, least * field.hidden_share(columns))
            strangeness = field.strangeness(columns) + later_excess(points, self.design)
            errors = np.hypot(errors, (rate * strangeness).clip(max=1))
        return np.hypot(errors, untried_forcing(points, self.design).clip(max=1))

    @cached_property
    def _path_check(self) -> PathCheck:
        return PathCheck(self.compressed)

    def between_runs(self, most: int) -> np.ndarray:
        """Return the points halfway between some runs and their nearest neighbours."""
        design, scaling = self.design, self.predictor.scaling
        centred = scaling.centred(design.points[design.order()])
        some = centred[:: math.ceil(len(centred) / most)]
        nearest = [np.argpartition(distances(run[None], centred)[0], 1)[1] for run in some]
        return scaling.points((some + centred[nearest]) / 2)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each run, in a sample of them."""
        runs = self.compressed.coefficients
        key = sample_key(self.field.tensor_shape, _SAMPLED_VALUES // len(runs))
        values = self.compressed.values(runs, key).reshape(len(runs), -1)
        return np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)

    @cached_property
    def decoded_left_out(self) -> dict[str, np.ndarray]:
        """The errors of each run when it is left out, on a sample of its decoded values."""
        return DecodedRuns(self.compressed).errors(self.predictor.left_out.predictions)

    @cached_property
    def is_trivial(self) -> bool:
        """Whether, on the whole, the nearest run or the mean of the runs does about as well."""
        left_out = self.predictor.left_out
        finite = np.isfinite(left_out.errors)
        if finite.sum() < _FEWEST_TELLING_RUNS:
            return False
        model, trivial = left_out.errors[finite], left_out.trivial_errors[finite]
        is_matched = model.mean() >= TRIVIAL_SHARE * trivial.mean()
        return bool(is_matched and np.median(model) > self._harmless_error)

    @property
    def tightest_tol(self) -> float:
        """The tolerance below which there is nothing to gain."""
        return max(_TIGHTEST_SHARE * self.compressed.spread, _TIGHTEST_TOL)

    @cached_property
    def useful_tol(self) -> float | None:
        """The loosest tolerance that would hardly change the errors between the runs, if known."""
        if self.design.count < _FEWEST_TELLING_RUNS or self.design.two_valued:
            return None
        errors = self.typical_errors(self.between_runs(_SURVEYED_RUNS)).typical
        left_out = self.predictor.left_out.errors
        pooled = np.min if len(left_out) < _FEWEST_INNER_MAJORITY else np.median
        typical = min(np.median(errors), pooled(left_out))
        if not np.isfinite(typical):
            return None
        useful = float(np.clip(_USEFUL_SHARE * typical, self.tightest_tol, _LOOSEST_TOL))
        # A round number, so that adding a few runs seldom outdates the checkpoint.
        digit, exponent = f"{useful:e}"[0], f"{useful:e}".partition("e")[2]
        return float(f"{max(step for step in '1235' if step <= digit)}e{exponent}")

    @property
    def negligible_error(self) -> float:
        """What morphing or compression alone may cause; the latter, not much of what varies."""
        lost = float(self.compressed.errors.mean())
        noise = min(NOISE_FACTOR * lost, max(lost, _SPREAD_SHARE * self.compressed.spread))
        morphing = _MORPH_FACTOR * float(np.median(self.morph_errors)) / self.error_gain
        return max(noise, morphing, _ROUNDING)

    @cached_property
    def left_out_misses(self) -> np.ndarray:
        """The norm of each run minus its prediction from the others, unless it is integrated."""
        guessed, true = self.predictor.left_out.predictions, self.runs.coefficients
        assert not isinstance(guessed, Solutions)
        if isinstance(guessed, np.ndarray):
            return np.nan_to_num(np.linalg.norm(guessed - true, axis=1))
        count = self.field.tensor_shape[0]
        energies = miss_energies(self.compressed, guessed, true, spread(count, _SUMMED_TIMES))
        return np.sqrt(count * energies.mean(axis=1))

    @property
    def left_out_errors(self) -> np.ndarray:
        """Each run's relative error when predicted from the others, with all that it has lost."""
        return np.hypot(self._left_out_errors, self.morph_errors)

    @property
    def _left_out_errors(self) -> np.ndarray:
        if self.predictor.left_out.curves is not None:
            return self.error_gain * self.predictor.left_out.errors
        if self.compressed.encoding.keeps_distances or self.design.count == 1:
            return np.hypot(self.predictor.left_out.errors, self.compressed.errors)
        return np.hypot(self.decoded_left_out["error"], self.error_gain * self.compressed.errors)

    @property
    def compression_factor(self) -> float:
        """The paper's ratio: a run with its full factors, over a run's core with the bases."""
        modes = [(n, rank) for dims, n, rank in self.compressed.modes if dims]
        size = math.prod(self.field.shape)
        full = size + sum(n * min(n, size // n) for n in self.field.shape)  # a mesh's is not square
        return full / (math.prod(rank for _, rank in modes) + sum(n * rank for n, rank in modes))

    @property
    def memory_saved(self) -> float:
        """The share of the training snapshots' size, as float64, that the model does without."""
        runs = self.design.count
        return 1 - self.compressed.nbytes / (8 * runs * math.prod(self.field.shape))

    @property
    def ranks(self) -> dict[str, int]:
        """The rank of each of the field's dims; dims that share a basis each have its rank."""
        return {dim: rank for dims, _, rank in self.compressed.modes for dim in dims}

    @cached_property
    def _harmless_error(self) -> float:
        # Leaving a run out doubles the gap that the model must bridge, so a good model of few
        # runs can lose to the nearest run there. It must also miss much of what varies.
        harmless = max(self.negligible_error, _SPREAD_SHARE * self.compressed.spread)
        return np.inf if self.is_morphed_shape else harmless
