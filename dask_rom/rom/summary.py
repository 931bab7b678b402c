"""A model in words: its facts, and the verdict on its accuracy."""

import html
import math
from collections.abc import Sequence

import numpy as np

from dask_rom.errors import format_bytes
from dask_rom.rom.model_file import Contents

#: A tolerance this many times looser makes a model that is clearly smaller.
_WORTH_A_HINT = 10
TRIVIAL = "no better than a trivial predictor (the nearest run, or the mean of the runs)"


def trivial_warning(contents: Contents) -> str | None:
    """Say so if some field's model is, on the whole, not worth having."""
    names = [name for name, surrogate in contents.surrogates.items() if surrogate.is_trivial]
    if not names:
        return None
    return (
        f"By leave-one-out, the model of {' and '.join(names)} is {TRIVIAL}. The runs are too "
        "far apart for how fast the fields change; add some where suggest() or refine says."
    )


def useful_tol(contents: Contents) -> float | None:
    """Return the loosest tolerance that would hardly change any field's predictions, if known."""
    useful = [surrogate.useful_tol for surrogate in contents.surrogates.values()]
    return None if None in useful else min(filter(None, useful))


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


def sizes(contents: Contents) -> tuple[int, int]:
    """Return the bytes of the model, and of its training snapshots as float64."""
    surrogates, runs = contents.surrogates.values(), len(contents.layout.sampling.points)
    raw = sum(8 * runs * math.prod(one.field.shape) for one in surrogates)
    return sum(one.compression.nbytes for one in surrogates), raw


def facts(contents: Contents) -> list[tuple[str, str]]:
    """Return a model's description as labelled lines."""
    sampling = contents.layout.sampling
    columns = zip(sampling.names, sampling.points.T, strict=True)
    ranges = [f"{name} {column.min():.6g} to {column.max():.6g}" for name, column in columns]
    size, raw = sizes(contents)
    lines = [
        ("method", contents.method + (f", tol {contents.tol:g}" if contents.tol else "")),
        ("runs", "; ".join([str(len(sampling.points)), *ranges])),
        ("size", f"{format_bytes(size)}, from {format_bytes(raw)} of snapshots as float64"),
    ]
    for name, surrogate in contents.surrogates.items():
        field, errors = surrogate.field, surrogate.left_out_errors
        ranks = [f"run {len(surrogate.compression.core)}/{len(errors)}"]
        ranks += [f"{' × '.join(d)} {r}/{n}" for d, n, r in surrogate.compression.modes(field) if d]
        lines.append((name, "ranks " + ", ".join(ranks)))
        if len(errors) > 1:
            lines.append(("", str(surrogate.interpolant.settings)))
            errors = without_zero_runs(errors)
            lines.append(
                (
                    "",
                    f"leave-one-out error: median {np.median(errors):.1e}, "
                    f"worst {errors.max():.1e}",
                )
            )
    if contents.tol and (useful := useful_tol(contents) or 0) >= _WORTH_A_HINT * contents.tol:
        hint = f"The errors between the runs are so far above tol that tol={useful:g} would predict"
        lines.append(("hint", f'{hint} as well, from a smaller model. tol="auto" chooses it.'))
    if sampling.two_valued:
        lines.append(("untested", untested(sampling.two_valued)))
    if warning := trivial_warning(contents):
        lines.append(("warning", warning))
    return lines


def as_text(contents: Contents) -> str:
    """Return the facts for a terminal."""
    lines = facts(contents)
    width = max(len(label) for label, _ in lines)
    return "\n".join(
        ["<dask_rom.Model>", *(f"  {label:<{width}}  {text}" for label, text in lines)]
    )


def as_html(contents: Contents) -> str:
    """Return the facts for a notebook."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in facts(contents)
    )
    return f"<table><caption {left}>dask_rom.Model</caption>{rows}</table>"
