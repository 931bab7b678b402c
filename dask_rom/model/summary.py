"""A model in words: its facts, and the verdict on its accuracy."""

import html
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from dask_rom.compression.energies import miss_energies
from dask_rom.errors import format_bytes
from dask_rom.formats.cells import POSITION
from dask_rom.model.fitted import FittedModel
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.mirrored import mirrored_parameters
from dask_rom.predictors.own_units import negative_share
from dask_rom.predictors.protocol import Cost
from dask_rom.snapshots.coefficients import Solutions
from dask_rom.store.runs.originals import ERROR_PREFIX, GAP
from dask_rom.tensor.indexing import spread

#: A tolerance this many times looser makes a model that is clearly smaller.
_WORTH_A_HINT = 10
#: A run has blown up if it is this many decades larger than the others, beyond their own range.
_BLOW_UP_DECADES = 3
#: Enough points between the runs to notice negative values.
_SIGN_POINTS = 16
#: Enough pairs of points to rank the parameters.
_INFLUENCE_POINTS = 64
#: Aligned predictions are compared at this many times for that ranking.
_INFLUENCE_TIMES = 8
#: A smaller share would be printed as 0 or 1 %, which so few points cannot tell apart.
_FAINT_INFLUENCE = 0.01
#: Runs with a smaller spread differ by rounding alone.
_SAME_RUNS = 1e-14
TRIVIAL = "no better than a trivial predictor (the nearest run, or the mean of the runs)"


def trust_warning(model: FittedModel) -> str | None:
    """Give the first reason, if any, not to trust the model as a whole."""
    return blow_up_warning(model) or _trivial_warning(model) or _mirror_warning(model)


def _mirror_warning(model: FittedModel) -> str | None:
    for name, field in model.fields.items():
        if not field.has_cheap_runs and (mirrored := mirrored_parameters(field.runs)):
            return (
                f"The runs of {name} at the upper two values of {mirrored[0]} repeat those at the "
                "lower two. Such runs always lie on a parabola, so the errors between them are "
                "unknown, and may be far above their estimates. Add a run at another value."
            )
    return None


def _trivial_warning(model: FittedModel) -> str | None:
    names = [name for name, field in model.fields.items() if field.is_trivial]
    if not names:
        return None
    if doubt := _doubt_of_cloud(model):  # then more runs would not help
        return doubt
    first = model.fields[names[0]]
    left_out, counted = first.predictor.left_out, np.isfinite(first.predictor.left_out.errors)
    ours, theirs = (
        first.error_gain * e[counted].mean() for e in (left_out.errors, left_out.trivial_errors)
    )
    return (
        f"By leave-one-out, the model of {' and '.join(names)} is {TRIVIAL}: its mean error"
        f"{f' for {names[0]}' * (len(names) > 1)} is {ours:.2g}, and theirs {theirs:.2g}. The runs "
        "are too far apart for how fast the fields change; add some"
        + ("." if model.design.space.inputs else " where suggest() or refine says.")
        + dynamics_hint(model)
    )


def _doubt_of_cloud(model: FittedModel) -> str | None:
    field = model.fields.get(POSITION)
    if not field or model.layout.is_morphed or field.field.dims[-2:] != ("node", "component"):
        return None
    from dask_rom.morphing.comparing import doubt_of_cloud  # slow to import

    def positions(run: int) -> np.ndarray:
        return model.shapes.nodes_at(field.runs.coefficients[[run]])[0]

    return doubt_of_cloud(model.layout.coordinates, model.run_count, positions)


def dynamics_hint(model: FittedModel) -> str:
    """Return a sentence to end a warning with, if learning the dynamics might help."""
    return ' Or try predictor="dynamics" (--predictor dynamics).' * model.might_gain_by_dynamics


def sign_warning(model: FittedModel) -> str | None:
    """Say so if fields that are never negative in the runs are so between them."""
    shares = {}
    for name, field in model.fields.items():
        is_plain = (
            field.compressed.encoding.keeps_distances and field.predictor.cost < Cost.INTEGRATION
        )
        if model.run_count > 1 and is_plain and not field.is_morphed_shape:
            between = field.predictor.coefficients(field.between_runs(_SIGN_POINTS))
            shares[name] = negative_share(field.compressed, between)
    if not (names := [name for name, share in shares.items() if share]):
        return None
    return (
        f"No training value of {' or '.join(names)} is negative, to within tol, but "
        f"{100 * shares[names[0]]:.2g} % of those predicted between the runs are. Give "
        f"bounds={{{names[0]!r}: (0, None)}} (--bounds {names[0]}=0:), or for a field that spans "
        "decades, transform= (--transform)."
    )


def influences(field: FieldModel) -> dict[str, float]:
    """Return for each parameter how much the field changes with it, as shares that sum to 1.

    Each is the mean squared change when that parameter alone takes another run's value, as in
    Jansen's estimate of a total Sobol index.
    """
    points, rng = field.design.reach.points[field.design.reach.order()], np.random.default_rng(0)
    here, there = (points[rng.integers(len(points), size=_INFLUENCE_POINTS)] for _ in range(2))
    base, space = field.predictor.coefficients(here), field.design.space
    changes: dict[str, float] = {}
    times = spread(field.field.tensor_shape[0], _INFLUENCE_TIMES)
    for member in dict.fromkeys(space.owners[field.predictor.scaling.varies].tolist()):
        moved = field.predictor.coefficients(np.where(space.owners == member, there, here))
        if isinstance(base, np.ndarray) and isinstance(moved, np.ndarray):
            energies = np.square(base - moved)
        else:
            assert not isinstance(base, Solutions) and not isinstance(moved, Solutions)
            energies = miss_energies(field.compressed, base, moved, times)
        changes["the shape" if member == POSITION else member] = float(energies.sum())
    return {name: change / (sum(changes.values()) or 1) for name, change in changes.items()}


def _what_matters(field: FieldModel) -> str:
    ranked = sorted(influences(field).items(), key=lambda item: -item[1])
    strong = [f"{name} {100 * share:.0f} %" for name, share in ranked if share >= _FAINT_INFLUENCE]
    faint = [name for name, share in ranked if share < _FAINT_INFLUENCE]
    parts = [f"changes with {', '.join(strong)}"] * bool(strong)
    return "; ".join([*parts, *[f"hardly changes with {', '.join(faint)}"] * bool(faint)])


def _against_differences(field: FieldModel, error: float) -> str:
    """Set the errors beside what varies, since on a large background they all look small."""
    spread, lost = field.compressed.spread, field.compressed.errors.mean()
    if spread < _SAME_RUNS:
        return "the runs do not differ"
    shares = (100 * one / spread for one in (error / field.error_gain, lost))
    return (
        "the runs differ by {:.1e}; the median is {:g} % of that, and compression takes {:g} %"
    ).format(field.error_gain * spread, *(float(f"{share:.2g}") for share in shares))


def blow_up_warning(model: FittedModel) -> str | None:
    """Name the runs, if any, that are larger than the rest by far more than those differ."""
    for name, field in model.fields.items():
        sizes = np.abs(field.compressed.coefficients).max(axis=1)
        order = np.argsort(-sizes)
        decades = np.log10(sizes[order[: np.count_nonzero(sizes)]])
        for count in range(1, (len(decades) + 1) // 2):
            gap, rest = decades[count - 1] - decades[count], decades[count:]
            if gap > _BLOW_UP_DECADES + np.ptp(rest):
                runs = " and ".join(map(model.design.label, order[: min(count, 5)]))
                return (
                    f"{name!r} of {runs} is about 1e{gap:.0f} times as large as in any other run. "
                    "It has probably blown up, which spoils every prediction; leave it out."
                )
    return None


def untested(names: Sequence[str]) -> str:
    """Say that no error is known between the two values of these parameters."""
    return (
        f"No run lies between the two values of {' and '.join(names)}, so the error there is "
        "unknown, and may be far above its estimate."
    )


def without_zero_runs(errors: np.ndarray) -> np.ndarray:
    """Drop the infinite relative errors of runs that are zero, unless nothing else is left."""
    is_infinite = np.isinf(errors)
    return errors if is_infinite.all() else errors[~is_infinite]


def sizes(model: FittedModel) -> tuple[int, int]:
    """Return the bytes of the model, and of its training snapshots as float64."""
    fields, runs = model.fields.values(), model.layout.design.count
    raw = sum(8 * runs * math.prod(one.field.shape) for one in fields)
    return sum(one.compressed.nbytes for one in fields), raw


def morph_costs(runs: xr.Dataset) -> str:
    """Say what morphing has cost the runs."""
    costs = {
        f"{name.removeprefix(ERROR_PREFIX)} there and back": runs[name].values
        for name in map(str, runs.coords)
        if name.startswith(ERROR_PREFIX)
    } | {"gap at the boundary": runs[GAP].values}
    return "; ".join(
        f"{what}: median {np.median(values):.1e}, worst {values.max():.1e}"
        for what, values in costs.items()
    )


def facts(model: FittedModel) -> list[tuple[str, str]]:
    """Return a model's description as labelled lines."""
    design = model.layout.design
    ranges = [f"{name} {span}" for name, span in design.space.spans().items()]
    size, raw = sizes(model)
    cheap = model.reach.count - design.count
    runs = f"{design.count}{f', and {cheap} cheap ones' * bool(cheap)}"
    lines = [
        ("method", model.method + (f", tol {model.tol:g}" if model.tol else "")),
        ("runs", "; ".join([runs, *ranges])),
        ("size", f"{format_bytes(size)}, from {format_bytes(raw)} of snapshots as float64"),
    ]
    lines += [("input", one.describe()) for one in design.space.inputs]
    if model.layout.is_morphed:
        lines.append(("morphing", morph_costs(model.layout.coordinates)))
    for name, field in model.fields.items():
        errors = field.left_out_errors
        ranks = [f"run {len(field.compressed.core)}/{len(errors) + cheap}"]
        ranks += [f"{' × '.join(d)} {r}/{n}" for d, n, r in field.compressed.modes if d]
        lines.append((name, "ranks " + ", ".join(ranks)))
        bounds = field.field.bounds
        encoded = [
            field.field.transform and f"{field.field.transform} transform",
            bounds and "kept within {:g} to {:g}".format(*bounds),
        ]
        if any(encoded):
            lines.append(("", "; ".join(text for text in encoded if text)))
        if len(model.reach.differing) > 1 and field.predictor.cost < Cost.INTEGRATION:
            lines.append(("", _what_matters(field)))
        if len(errors) > 1:
            lines += [("", line) for line in field.predictor.describe().splitlines()]
            errors = without_zero_runs(errors)
            lines.append(
                (
                    "",
                    f"leave-one-out error: median {np.median(errors):.1e}, "
                    f"worst {errors.max():.1e}",
                )
            )
            lines.append(("", _against_differences(field, float(np.median(errors)))))
    useful = model.useful_tol or 0
    is_looser = model.tol and useful >= _WORTH_A_HINT * model.tol
    if is_looser and any(field.compressed.would_shrink(useful) for field in model.fields.values()):
        hint = f"The errors between the runs are so far above tol that tol={useful:g} would predict"
        lines.append(
            ("hint", f'{hint} as well, from a smaller model. tol="auto" finds such a tol.')
        )
    if two_valued := model.reach.two_valued:
        lines.append(("untested", untested(two_valued)))
    if model.fallback:
        lines.append(("fallback", model.fallback))
    if warning := trust_warning(model):
        lines.append(("warning", warning))
    return lines


def as_text(model: FittedModel) -> str:
    """Return the facts for a terminal."""
    lines = facts(model)
    width = max(len(label) for label, _ in lines)
    return "\n".join(
        ["<dask_rom.Model>", *(f"  {label:<{width}}  {text}" for label, text in lines)]
    )


def as_html(model: FittedModel) -> str:
    """Return the facts for a notebook."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in facts(model)
    )
    return f"<table><caption {left}>dask_rom.Model</caption>{rows}</table>"
