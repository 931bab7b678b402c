"""The report's opening: how accurate, where not to trust it, how much smaller and faster."""

import time

import numpy as np

from dask_rom.errors import format_bytes
from dask_rom.formats.cells import POSITION
from dask_rom.model import summary
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.assessment import Assessment, assess
from dask_rom.model.outputs.prediction import Request, predict
from dask_rom.model.outputs.results import Frame
from dask_rom.model.suggestion import suggest_points

#: Predictions are timed at these shares of the range, where a sweep is unlikely to have a run.
_TIMED_SHARES = (0.37, 0.53, 0.71)


def verdict(
    model: FittedModel, assessment: Assessment | None, solver_seconds: float | None
) -> list[tuple[str, str]]:
    """Return the verdict as headed sentences."""
    size, raw = summary.sizes(model)
    smaller = f"{raw / size:,.0f} times smaller" if raw >= 2 * size else "little or no saving"
    costs = summary.morph_costs(model.layout.coordinates) if model.layout.is_morphed else None
    return [
        ("Accuracy", _accuracy(model, assessment)),
        *([("What morphing costs", f"That includes the error of {costs}.")] if costs else []),
        ("Where not to trust it", _weak_spots(model)),
        ("Size", f"{format_bytes(size)}, from {format_bytes(raw)} of snapshots: {smaller}."),
        ("Speed", _speed(model, solver_seconds)),
    ]


def _accuracy(model: FittedModel, assessment: Assessment | None) -> str:
    held = (
        f"Every training run is reproduced to within {_percent(model.tol)}. " if model.tol else ""
    )
    if held and any(field.transform for field in model.layout.fields.values()):
        held = f"{held.rstrip('. ')}, after the transform where a field has one. "
    if assessment is None or not assessment.is_unseen.any():
        if model.run_count == 1:
            return f"{held}With one run, nothing is known of other parameters."
        assessment = assess(model, None)
    errors = assessment.errors.isel(run=assessment.is_unseen).max("field")
    count, error = errors.sizes["run"], summary.without_zero_runs(errors["error"].values)
    how = (
        f"Predicting each of the {count} runs from the others"
        if assessment.snapshots is None
        else f"On {count} run{'s' * (count > 1)} that the model never saw"
    )
    worst = f" typically, and {_percent(error.max())} at worst" if count > 1 else ""
    trivial = min(float(errors[name].median()) for name in ("nearest_run_error", "mean_run_error"))
    patterns = errors["pattern_error"].dropna("run")
    pattern = (
        f" Measured against the spatial pattern alone, it is {_percent(float(patterns.median()))}."
        if patterns.size
        else ""
    )
    with np.errstate(all="ignore"):
        shares = (assessment.errors["error"] / assessment.errors["mean_run_error"]).isel(
            run=assessment.is_unseen
        )
    worst_share = float(shares.where(np.isfinite(shares), 0).median("run").max())
    share = f" So the error is {_percent(worst_share)} of what varies between the runs." * (
        worst_share > 0
    )
    return (
        f"{held}{how}, the error is {_percent(np.median(error))}{worst}.{pattern} Simply taking "
        f"the nearest run, or the mean of the runs, would give {_percent(trivial)}.{share}"
    )


def _weak_spots(model: FittedModel) -> str:
    design = model.reach
    if design.count == 1:
        return "Anywhere but at its one run."
    space = design.space
    ranges = "; ".join(
        f"{name} {'from' if name in space.numbers else 'as'} {span}"
        for name, span in space.spans(4).items()
    )
    if names := " or ".join("shape" if one.name == POSITION else one.name for one in space.inputs):
        return f"For a {names} unlike those of the runs{f', or outside {ranges}' * bool(ranges)}."
    if not set(space.numbers) & set(design.varying):
        return f"It knows only its runs: {ranges}."
    row, _ = design.space.encode(suggest_points(model, 1))
    error = max(one.evaluate(row).errors[0] for one in model.fields.values())
    rounded = design.space.label(row[0], 4)
    untested = f" {summary.untested(design.two_valued)}" if design.two_valued else ""
    return (
        f"Outside the training range: {ranges}. Inside it, the next run would help most at "
        f"{rounded}, where the estimated error is {_percent(error)}.{untested}"
    )


def _speed(model: FittedModel, solver_seconds: float | None) -> str:
    (low, high), space, durations = model.design.ends, model.design.space, []
    for share in _TIMED_SHARES:
        row = np.where(space.is_of(space.numbers), low + share * (high - low), model.design.typical)
        request = Request(Frame(model), row[None], is_batch=False)
        began = time.perf_counter()
        predict(request).isel(time=-1, missing_dims="ignore").load()
        durations.append(time.perf_counter() - began)
    text = (
        f"Predicting one snapshot of every field takes {float(f'{1000 * min(durations):.2g}'):g} ms"
    )
    if solver_seconds is None:
        return f"{text}."
    ratio = float(f"{solver_seconds / min(durations):.2g}")
    return (
        f"{text}. The solver needs about {solver_seconds:.2g} s to reach the last one: "
        f"{ratio:,g} times as long."
    )


def _percent(fraction: float) -> str:
    if not np.isfinite(fraction):
        return "unknown"
    return (
        f"{float(f'{100 * fraction:.2g}'):g}\N{NO-BREAK SPACE}%"
        if fraction >= 1e-6
        else f"{fraction:.0e} of its size"
    )
