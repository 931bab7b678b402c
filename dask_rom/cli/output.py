"""Results on stdout: as text for people, or as JSON for scripts."""

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dask_rom.errors import format_bytes, format_value

if TYPE_CHECKING:
    import xarray as xr

    from dask_rom.model.judging.assessment import Assessment
    from dask_rom.model.model import Model

#: A result, as data for JSON and as lines of text.
Result = tuple[dict[str, Any], list[str]]

#: About a screen. Of more, only the worst are printed.
_MOST_ROWS = 40
_COLUMNS = {
    "error": "error",
    "time_averaged_error": "time-averaged",
    "pattern_error": "pattern",
    "pointwise_error": "pointwise",
    "nearest_run_error": "nearest run",
    "mean_run_error": "mean of runs",
    "estimated_error": "estimated",
    "compression_error": "compression",
    "morph_error": "there and back",
    "morph_gap": "gap",
}


def show(*results: Result, as_json: bool) -> None:
    """Print results as one JSON object, or as paragraphs."""
    if as_json:
        merged = {key: value for data, _ in results for key, value in data.items()}
        print(json.dumps(_finite(merged), indent=2, default=str))
    else:
        print("\n\n".join("\n".join(lines) for _, lines in results))


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows as aligned lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def files(**locations: object) -> Result:
    """Say where things were written."""
    paths = {name: str(location) for name, location in locations.items() if location}
    return {"files": paths}, table(list(paths.items()))


def describe_snapshots(snapshots: "xr.Dataset") -> Result:
    """Describe a Dataset of runs."""
    from dask_rom.model.summary import morph_costs
    from dask_rom.parameters.design import read_design
    from dask_rom.store.runs.originals import GAP, is_cost

    design = read_design(snapshots, None)
    columns = design.space.decode(design.points)
    fields = {str(name): dict(array.sizes) for name, array in snapshots.data_vars.items()}
    rows = [("runs", f"{design.count}, {format_bytes(snapshots.nbytes)} uncompressed")]
    rows += design.space.spans().items()
    rows += [
        (name, ", ".join(f"{d} {n}" for d, n in sizes.items())) for name, sizes in fields.items()
    ]
    data = {
        "runs": design.count,
        "bytes": snapshots.nbytes,
        "parameters": {name: values.tolist() for name, values in columns.items()},
        "fields": fields,
    }
    if GAP in snapshots.coords:
        rows.append(("morphing", morph_costs(snapshots)))
        data["morphing"] = {n: v.values.tolist() for n, v in snapshots.coords.items() if is_cost(n)}
    return {"snapshots": data}, table(rows)


def describe_model(model: "Model") -> Result:
    """Describe a model."""
    from dataclasses import asdict

    from dask_rom.model import summary
    from dask_rom.model.model import fitted_of

    fitted = fitted_of(model)
    size, raw = summary.sizes(fitted)
    data = {
        "method": fitted.method,
        "tol": model.tol,
        "points": model.points,
        "inputs": model.inputs,
        "ranks": model.ranks,
        "predictors": model.predictors,
        "interpolation": {name: asdict(chosen) for name, chosen in model.interpolation.items()},
        "bytes": size,
        "snapshot_bytes": raw,
        "descriptions": {name: one.predictor.describe() for name, one in fitted.fields.items()},
        "fallback": fitted.fallback,
        "warning": summary.trust_warning(fitted),
    }
    return {"model": data}, table(summary.facts(fitted))


def describe_errors(assessment: "Assessment") -> Result:
    """Tabulate a validation; of many runs, the worst."""
    from dask_rom.model.summary import without_zero_runs

    errors, design = assessment.errors, assessment.design
    measures = {name: errors[name].values for name in _COLUMNS if name in errors}
    fields = errors["field"].values.tolist()
    records: list[dict[str, Any]] = [
        {"run": run, "parameters": design.point(run), "field": field}
        | {
            str(name): float(array.values[run, i])
            for name, array in errors.items()
            if array.ndim == 2
        }
        for run in range(design.count)
        for i, field in enumerate(fields)
    ]
    shown = (
        records if len(records) <= _MOST_ROWS else sorted(records, key=lambda r: -r["error"])[:10]
    )
    numbered = ["run"] if design.space.inputs else []  # since no number may tell them apart
    rows = [[*numbered, *design.names, "field", *(_COLUMNS[name] for name in measures)]]
    for record in shown:
        point = [str(record[key]) for key in numbered]
        point += [format_value(value, 6) for value in record["parameters"].values()]
        rows.append([*point, record["field"], *(_error(record[name]) for name in measures)])
    kind = "leave-one-out" if assessment.snapshots is None else "against snapshots"
    lines = [
        f"Relative errors, {kind}{'' if shown is records else '; the 10 worst'}:",
        *table(rows),
    ]
    by_field = {}
    for field in fields:
        one = errors.sel(field=field)
        mean = float(without_zero_runs(one["error"].values).mean())
        factor, saved = float(one["compression_factor"]), float(one["memory_saved"])
        by_field[field] = {"mean_error": mean, "compression_factor": factor, "memory_saved": saved}
        lines.append(
            f"{field}: mean error {mean:.2e}; compression factor {factor:.3g}; "
            f"{saved:.1%} of the memory saved"
        )
    data = {"kind": kind, "runs": records, "fields": by_field, "warning": assessment.warning}
    return {"validation": data}, lines


def _error(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2e}"


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
