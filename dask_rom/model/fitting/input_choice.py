"""Choosing, once the runs are compressed, how their categories and inputs become columns.

Too few modes hide what matters, and too many are noise. A field may also act through its
logarithm, and through its large features more than their size says; so its coefficients are
weighted by a power of their singular values. Each choice is tried by the leave-one-out error of a
plain kernel, which takes milliseconds where tuning takes a second. The tuner then decides between
the best few, as it does more with few modes than that kernel does.
"""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.formats.cells import POSITION
from dask_rom.model.fitting.contrasts import with_principal_contrasts
from dask_rom.model.fitting.inputs import Spectrum
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.parameters.space import ParameterSpace
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.tensor.indexing import spread

logger = logging.getLogger(__name__)

#: The numbers of modes that are tried, as far as there are so many.
_SHAPE_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 25, 32)
_FIELD_COUNTS = (1, 2, 4, 8, 16, 32, 64, 128, 512)
#: The powers of the singular values that weight a field's coefficients. With 0, distances are kept.
_POWERS = (0.0, 0.25, 0.5, 1.0)
#: The logarithm refuses inputs that are not positive, so it must cut the error to this share.
_LOG_GAIN = 0.9
#: With fewer runs than this it must gain more, as they may all be positive by chance.
_TELLING_RUNS = 40
#: The fewest modes whose error is within each of these factors of the least go on to be tuned.
_AS_GOOD = (1.05, 1.2, 1.5)
#: They are judged by this many fields, as each is tuned once more.
_JUDGED_FIELDS = 2
#: With more runs, tuning each takes too long, and the plain kernel decides.
_MOST_TUNED_RUNS = 300
#: So many runs rank the choices well enough.
_MOST_RUNS = 500
#: This many of the fields' coefficients rank the choices well enough.
_MOST_COLUMNS = 64
#: A number describes the shape if the shape predicts it to within this share of its spread. Of an
#: unrelated one, the share is about 1.
_DESCRIBES = 0.7
#: It stays a parameter all the same, if that cuts the error to this share.
_HELPS = 0.5
#: The kernel's lengths, as multiples of the first mode's range; and its nuggets.
_LENGTHS = np.sqrt(5) * np.array([0.3, 1, 3, 10])
_NUGGETS = (1e-9, 1e-6, 1e-3)
#: The range of anything else counts as these multiples of that range.
_BALANCES = (0.3, 1, 3)


def with_chosen_columns(
    design: Design,
    spectra: Sequence[Sequence[Spectrum]],
    fields: Mapping[str, CompressedField],
    *,
    may_drop: bool,
) -> Design:
    """Return the design with each category and each input in its best form.

    If it `may_drop` them, it is also without the numbers that only describe the shape.
    """
    own = [one for name, one in fields.items() if name != POSITION] or list(fields.values())
    design = with_principal_contrasts(design, [one.coefficients for one in own])
    for forms in spectra:
        design = _Trials(design, own).with_field(forms)
    if design.space.shape and design.count > 2:
        design = _Trials(design, own).with_shape(may_drop=may_drop)
    for one in design.space.inputs:
        logger.info("An input is %s", one.describe())
    return design


@dataclass(frozen=True, eq=False)
class _Trials:
    """Tries the forms of one input, with the others as they are."""

    design: Design
    fields: Sequence[CompressedField]

    def with_field(self, forms: Sequence[Spectrum]) -> Design:
        space, runs, name = self.design.space, self._runs, forms[0].whole.name
        others = self._columns([other for other in space.members if other != name])

        def error(form: Spectrum, count: int, power: float) -> float:
            columns = form.columns(count, power)[runs]
            found = _left_out_error(columns, others, self._wanted, ("matern52", "gaussian"))
            return found / _LOG_GAIN ** (form.whole.is_log * max(1, _TELLING_RUNS / len(runs)))

        form = min(forms, key=lambda form: error(form, len(form.sizes), _POWERS[0]))
        counts = sorted({min(count, len(form.sizes)) for count in _FIELD_COUNTS})
        power = min(_POWERS, key=lambda power: error(form, counts[-1], power))
        errors = np.array([error(form, count, power) for count in counts])
        # A field's modes share a length scale, so more of them cost the tuner nothing.
        counts = self._shortlist(counts, errors, 1.0)
        inputs = (form.input(count, power) for count in counts)
        return self._best([space.with_members(one) for one in inputs])

    def with_shape(self, *, may_drop: bool) -> Design:
        space, shape = self.design.space, self.design.space.shape
        assert shape
        counts = sorted({min(count, len(shape.modes)) for count in _SHAPE_COUNTS})
        modes = shape.values[self._runs]

        def errors(without: Sequence[str], wanted: Sequence[np.ndarray] = ()) -> np.ndarray:
            others = self._columns([n for n in space.members if n not in (*without, POSITION)])
            wanted = wanted or self._wanted
            return np.array([_left_out_error(modes[:, :n], others, wanted) for n in counts])

        implied = [
            name
            for name, values in space.numbers.items()
            if may_drop and np.ptp(values)
            if errors(list(space.members), [self._columns([name])]).min() < _DESCRIBES
        ]
        found = errors(implied)
        idle = [n for n in implied if errors([*{*implied} - {n}]).min() > _HELPS * found.min()]
        found = found if idle == implied else errors(idle)
        kept = tuple(one for one in space.parameters if one.name not in idle)
        space, shape = replace(space, parameters=kept), replace(shape, implied=tuple(idle))
        shapes = map(shape.leading, self._shortlist(counts, found, _AS_GOOD[0]))
        return self._best([space.with_members(one) for one in shapes])

    @property
    def _runs(self) -> np.ndarray:
        return self.design.order()[spread(self.design.count, _MOST_RUNS)]

    @property
    def _wanted(self) -> list[np.ndarray]:
        return [one.coefficients[self._runs, :_MOST_COLUMNS] for one in self.fields]

    def _columns(self, names: Sequence[str]) -> np.ndarray:
        """Return the columns of some members, each scaled by the range of its widest."""
        design = self.design
        blocks = [design.points[:, design.varies & design.space.is_of([name])] for name in names]
        scaled = [block / np.ptp(block, axis=0).max() for block in blocks if block.size]
        return np.hstack([design.points[:, :0], *scaled])[self._runs]

    def _shortlist(self, counts: Sequence[int], errors: np.ndarray, untuned: float) -> list[int]:
        factors = _AS_GOOD if self.design.count <= _MOST_TUNED_RUNS else [untuned]
        return sorted(
            {counts[int(np.argmax(errors <= factor * errors.min()))] for factor in factors}
        )

    def _best(self, spaces: Sequence[ParameterSpace]) -> Design:
        designs = [Design.of(space, self.design.count) for space in spaces]
        return min(designs, key=self._tuned_error) if len(designs) > 1 else designs[0]

    def _tuned_error(self, design: Design) -> float:
        """Return the product of some fields' mean leave-one-out errors."""

        def error(field: CompressedField) -> float:
            runs = TrainingRuns(design, field.coefficients, field.errors)
            errors = InterpolatingPredictor.fit(runs, Interpolation()).left_out.errors
            return float(np.mean(errors, where=np.isfinite(errors)))

        found = attempt("fewer modes", lambda: math.prod(map(error, self.fields[:_JUDGED_FIELDS])))
        return math.inf if isinstance(found, Failure) else found


def _left_out_error(
    modes: np.ndarray,
    others: np.ndarray,
    wanted: Sequence[np.ndarray],
    kinds: Sequence[str] = ("matern52",),
) -> float:
    """Return the best kernel's miss over the values' spread, as a geometric mean over `wanted`.

    The misses come from one inverse (Rippa, *Advances in Computational Mathematics* 11, 1999).
    """
    centred, best = [one - one.mean(axis=0) for one in wanted], np.full(len(wanted), np.inf)
    modes = modes / (np.ptp(modes[:, 0]) or 1)
    for balance in _BALANCES if others.size else [1]:
        points = np.hstack([modes, balance * others])
        gaps = distances(points, points)
        for kind, length in itertools.product(kinds, _LENGTHS):
            sizes, axes = np.linalg.eigh(KERNELS[kind].function(gaps / length))
            for nugget in _NUGGETS:
                inverse = axes / (sizes.clip(0) + nugget) @ axes.T
                misses = [np.linalg.norm(inverse @ one, axis=1) for one in centred]
                best = np.minimum(best, np.mean(misses / inverse.diagonal(), axis=1))
    spreads = np.array([np.linalg.norm(one, axis=1).mean() for one in centred])
    return float(np.exp(np.log(best[spreads > 0] / spreads[spreads > 0]).sum() / len(wanted)))
