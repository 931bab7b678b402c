"""Giving each compressed field its predictor: each kind that is tried may win some fields."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Protocol

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.logs import stage
from dask_rom.parameters.design import Design
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.predictors.field_model import FieldModel, training_runs
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import Predictor, TrainingRuns
from dask_rom.predictors.registry import BASELINE, PREDICTORS
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.source import Source

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CompressedRuns:
    """All that predictors may learn from."""

    layout: Layout
    fields: Mapping[str, CompressedField]
    #: The snapshots, if they are stored, and the tightest tolerance that a field was compressed to.
    source: Source | None = None
    tol: float = 0.0
    #: Each set of cheap runs, the dearest first, with its fields in the bases of `fields`.
    cheap: Sequence[tuple[Design, Mapping[str, CompressedField]]] = ()

    def of_field(self, name: str) -> TrainingRuns:
        """Return one field's coefficients."""
        return training_runs(self.fields[name], self.layout)


@dataclass(frozen=True, eq=False)
class TrainingOptions:
    """What a kind of predictor is told."""

    fixed: Interpolation
    #: Whether the user asked for this kind by name.
    is_forced: bool
    #: Each field with the best of the earlier kinds, which is to be beaten.
    rivals: Mapping[str, FieldModel]


class Trainer(Protocol):
    """The module that fits one kind of predictor."""

    def check(self, design: Design, layout: Layout | None, fixed: Interpolation) -> None:
        """Raise if the kind cannot suit these runs. Before any is made, there is no layout."""

    def fit(self, runs: CompressedRuns, options: TrainingOptions) -> Mapping[str, Predictor] | str:
        """Return a predictor for each field that the kind wins; or say why it wins none."""


def check_predictor(name: str, design: Design, layout: Layout | None, fixed: Interpolation) -> None:
    """Raise now if the predictor that was asked for cannot suit these runs."""
    if name != "auto":
        _trainer(name).check(design, layout, fixed)


def train(
    runs: CompressedRuns, wanted: str, fixed: Interpolation
) -> tuple[dict[str, FieldModel], str | None]:
    """Return each field's model; and if the `wanted` kind of predictor has lost, why."""
    best: dict[str, FieldModel] = {}
    fallback, is_open = None, wanted != BASELINE and fixed == Interpolation()
    for name, kind in PREDICTORS.items():
        is_due = (kind.is_automatic and is_open) or (kind.takes_cheap_runs and runs.cheap)
        if name not in (BASELINE, wanted) and not is_due:
            logger.info("Not trying predictor=%r, since the options do not ask for it", name)
            continue
        fit = partial(_trainer(name).fit, runs, TrainingOptions(fixed, name == wanted, best))
        with stage(logger, f"Fitting predictor={name!r}"):
            found = attempt(f"predictor={name!r}", fit) if best else fit()
        if isinstance(found, Failure):
            found = f'predictor="{name}" failed, so the model is that of "auto": {found.reason}.'
        if isinstance(found, str):
            logger.info("Not using predictor=%r. %s", name, found)
            fallback = found if name == wanted else fallback
            continue
        for field, predictor in found.items():
            best[field] = FieldModel(runs.fields[field], runs.of_field(field), predictor)
            error = np.median(predictor.left_out.errors)
            logger.info(
                "%s: %s; median leave-one-out error %.1e", field, predictor.describe(), error
            )
    if runs.cheap and (idle := [name for name in best if not best[name].has_cheap_runs]):
        fallback = (
            f"The cheap runs did not help with {' and '.join(idle)}: they lack it, are too rough "
            "or noisy, or do not clearly lower its leave-one-out error. Its model is that of the "
            "good runs alone."
        )
    return {name: one.with_error_gain() for name, one in best.items()}, fallback


def _trainer(name: str) -> Trainer:
    return resolve_name(PREDICTORS[name].trainer)
