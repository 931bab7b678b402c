"""The data behind the page's sliders, within a fixed budget of bytes."""

import base64
import math
from typing import Any

import numpy as np

from dask_rom.errors import format_point
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.assessment import Assessment
from dask_rom.parameters.design import Design
from dask_rom.predictors.protocol import Cost
from dask_rom.report.frames import Scene
from dask_rom.report.sweeps import Sweep, sweep_names
from dask_rom.report.views import PlotAxis, label
from dask_rom.tensor.indexing import spread

#: The bytes of all the fields' frames. Base64 adds a third, and the figures under 2 MB more.
_BUDGET_BYTES = 5e6
#: Limits on what the viewer shows. Each multiplies the frames, and so leaves them fewer pixels.
_MOST_FIELDS = 6
_MOST_RUNS = 6
_MOST_STEPS = 11
_MOST_MODES = 10
#: The sliders' positions combine into at most this many points, which keeps the page small.
_MOST_POINTS = 1100
#: The same where each point takes an integration.
_MOST_SOLVED_POINTS = 17
_MOST_POSITIONS = 41
_MOST_SLIDERS = 6


def viewer_data(model: FittedModel, assessment: Assessment | None) -> list[dict[str, Any]]:
    """Return, for each field, frames to compare and a tiny model to explore."""
    names = _fields(model, assessment)[:_MOST_FIELDS]
    sliders, points = _slider_grid(model)
    return [
        _field_data(model, assessment, name, _BUDGET_BYTES / len(names), points)
        | {"sliders": sliders}
        for name in names
    ]


def not_shown(model: FittedModel, assessment: Assessment | None) -> list[str]:
    """Return the fields and the varying parameters that the pictures have no room for."""
    return [*_fields(model, assessment)[_MOST_FIELDS:], *sweep_names(model.reach)[_MOST_SLIDERS:]]


def _fields(model: FittedModel, assessment: Assessment | None) -> list[str]:
    """Return the fields to draw. A morphed shape shows in the pictures of all the others."""
    names = list(assessment.curves if assessment else model.fields)
    return [name for name in names if not model.fields[name].is_morphed_shape] or names


def _field_data(
    model: FittedModel, assessment: Assessment | None, name: str, budget: float, points: np.ndarray
) -> dict[str, Any]:
    field_model = model.fields[name]
    design, snapshots = (
        (assessment.design, assessment.snapshots) if assessment else (model.design, None)
    )
    runs = design.order()[spread(design.count, _MOST_RUNS)]
    modes = min(len(points), _MOST_MODES)
    times = field_model.field.tensor_shape[0]
    frames = min(times, _MOST_STEPS) * (3 * len(runs) + modes)
    frames += 2 * (2 * len(runs) + modes) * model.has_shapes
    scene = Scene.of(model, name, min(160, int(math.sqrt(budget / 2 / frames))))
    steps = spread(times, 400 if scene.is_series else _MOST_STEPS)
    axes = (
        [PlotAxis(scene.time.label, scene.time.positions[steps])]
        if scene.is_series
        else scene.view.axes
    )

    def frames_of(values: np.ndarray) -> list[dict[str, Any]]:
        return [_packed(frame) for frame in ([values] if scene.is_series else values)]

    def shape_of(places: np.ndarray | None) -> list[dict[str, Any]] | None:
        return None if places is None else list(map(_packed, places))

    compared = []
    for run in runs:
        truth, predicted = scene.pair(snapshots, design, run, steps)
        compared.append(
            {
                "label": _label(design, run, f"of run {run}"),
                "truth": frames_of(truth),
                "difference": frames_of(predicted - truth),
                "shape": shape_of(scene.places(snapshots, design, run)),
            }
        )
    doubted = []
    if model.run_count > 1:
        # Beside the true runs if there are any, so that it can be held against their misses.
        places = field_model.between_runs(_MOST_RUNS) if snapshots is None else design.points[runs]
        between = Design(design.space, np.unique(places, axis=0) if snapshots is None else places)
        doubted = [
            {
                "label": _label(
                    between, run, "between runs" if snapshots is None else f"of run {runs[run]}"
                ),
                "frames": frames_of(scene.deviations(point, steps)),
                "shape": shape_of(scene.places(None, between, run)),
            }
            for run, point in enumerate(between.points)
        ]
    found = field_model.evaluate(points)
    shapes, weights = scene.modes(found.coefficients, steps, modes)
    bends = None
    if scene.warp:
        coefficients = scene.warp.coefficients(points)
        leading = np.linalg.svd(coefficients, full_matrices=False).Vh[:modes]
        bends = {
            "modes": list(map(shape_of, scene.warp.of_coefficients(leading))),
            "coefficients": _as_text(coefficients @ leading.T),
        }
    return {
        "name": name,
        "shapes": bends,
        "quantity": label(name, field_model.field.attrs),
        "caption": scene.view.caption,
        "axes": [{"label": axis.label, "positions": axis.positions.tolist()} for axis in axes],
        "timeLabel": scene.time.label,
        "times": [0] if scene.is_series else scene.time.positions[steps].tolist(),
        "runs": compared,
        "deviations": doubted,
        "modes": list(map(frames_of, shapes)),
        "coefficients": _as_text(weights),
        "errors": [f"{error:.1e}" for error in found.errors],
    }


def _as_text(weights: np.ndarray) -> str:
    return base64.b64encode(weights.astype("<f4").tobytes()).decode()


def _label(design: Design, run: int, which: str) -> str:
    numbers = format_point(dict(list(design.point(run).items())[:_MOST_SLIDERS]))
    inputs = ["shape" if one is design.space.shape else one.name for one in design.space.inputs]
    return ", ".join(filter(None, [numbers, *(f"{name} {which}" for name in inputs)]))


def _slider_grid(model: FittedModel) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Return a slider per parameter, and the points that their positions combine into."""
    shown = sweep_names(model.reach)[:_MOST_SLIDERS]
    most = _MOST_SOLVED_POINTS if model.cost is Cost.INTEGRATION else _MOST_POINTS
    count = int(np.clip(most ** (1 / max(1, len(shown))), 2, _MOST_POSITIONS))
    sweeps = [Sweep.of(model, name, count) for name in shown]
    combinations = np.array(list(np.ndindex(*(len(one.values) for one in sweeps))))
    points = np.tile(model.reach.typical, (len(combinations), 1))
    for sweep, positions in zip(sweeps, combinations.T, strict=True):
        points[:, sweep.columns] = sweep.values[positions]
    sliders = [
        {"label": one.label, "values": one.texts or one.values[:, 0].tolist()} for one in sweeps
    ]
    return sliders, points


def _packed(frame: np.ndarray) -> dict[str, Any]:
    """Quantise a frame to 16 bits; the top value stands for NaN."""
    known = np.isfinite(frame)
    low, high = (frame[known].min(), frame[known].max()) if known.any() else (0.0, 0.0)
    step = high / 65534 - low / 65534 or 1.0
    levels = np.where(known, np.round(frame / step - low / step), 65535).astype("<u2")
    return {
        "low": float(low),
        "step": float(step),
        "data": base64.b64encode(levels.tobytes()).decode(),
    }
