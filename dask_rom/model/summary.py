"""A model in words: its facts, and the verdict on its accuracy."""

import html
import math
from collections.abc import Sequence

import numpy as np

from dask_rom.errors import format_bytes
from dask_rom.model.fitted import FittedModel

#: A tolerance this many times looser makes a model that is clearly smaller.
_WORTH_A_HINT = 10
#: No smooth dependence on the parameters leaves such a gap, beyond the other runs' whole range.
_BLOW_UP_DECADES = 3
TRIVIAL = "no better than a trivial predictor (the nearest run, or the mean of the runs)"


def trivial_warning(model: FittedModel) -> str | None:
    """Say so if some field's model is, on the whole, not worth having."""
    if warning := blow_up_warning(model):  # then that is the cause
        return warning
    names = [name for name, field in model.fields.items() if field.is_trivial]
    if not names:
        return None
    return (
        f"By leave-one-out, the model of {' and '.join(names)} is {TRIVIAL}. The runs are too "
        "far apart for how fast the fields change; add some where suggest() or refine says."
    )


def blow_up_warning(model: FittedModel) -> str | None:
    """Name the runs, if any, that are larger than the rest by far more than those differ."""
    for name, field in model.fields.items():
        sizes = np.abs(field.compressed.coefficients).max(axis=1)
        order = np.argsort(-sizes)
        decades = np.log10(sizes[order[: np.count_nonzero(sizes)]])
        for count in range(1, (len(decades) + 1) // 2):
            gap, rest = decades[count - 1] - decades[count], decades[count:]
            if gap > _BLOW_UP_DECADES + np.ptp(rest):
                runs = " and ".join(map(model.sampling.label, order[: min(count, 5)]))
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
    fields, runs = model.fields.values(), len(model.layout.sampling.points)
    raw = sum(8 * runs * math.prod(one.field.shape) for one in fields)
    return sum(one.compressed.nbytes for one in fields), raw


def facts(model: FittedModel) -> list[tuple[str, str]]:
    """Return a model's description as labelled lines."""
    sampling = model.layout.sampling
    columns = zip(sampling.names, sampling.points.T, strict=True)
    ranges = [f"{name} {column.min():.6g} to {column.max():.6g}" for name, column in columns]
    size, raw = sizes(model)
    lines = [
        ("method", model.method + (f", tol {model.tol:g}" if model.tol else "")),
        ("runs", "; ".join([str(len(sampling.points)), *ranges])),
        ("size", f"{format_bytes(size)}, from {format_bytes(raw)} of snapshots as float64"),
    ]
    for name, field in model.fields.items():
        errors = field.left_out_errors
        ranks = [f"run {len(field.compressed.core)}/{len(errors)}"]
        ranks += [f"{' × '.join(d)} {r}/{n}" for d, n, r in field.compressed.modes if d]
        lines.append((name, "ranks " + ", ".join(ranks)))
        if len(errors) > 1:
            lines.append(("", field.predictor.describe()))
            errors = without_zero_runs(errors)
            lines.append(
                (
                    "",
                    f"leave-one-out error: median {np.median(errors):.1e}, "
                    f"worst {errors.max():.1e}",
                )
            )
    if model.tol and (useful := model.useful_tol or 0) >= _WORTH_A_HINT * model.tol:
        hint = f"The errors between the runs are so far above tol that tol={useful:g} would predict"
        lines.append(("hint", f'{hint} as well, from a smaller model. tol="auto" chooses it.'))
    if sampling.two_valued:
        lines.append(("untested", untested(sampling.two_valued)))
    if warning := trivial_warning(model):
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
