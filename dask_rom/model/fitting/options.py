"""The choices of a fit that `run` and `refine` pass on as they are."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from dask_rom.compression.encoding import TRANSFORMS
from dask_rom.errors import InputError, check_known
from dask_rom.formats.cells import POSITION
from dask_rom.predictors.registry import PREDICTORS
from dask_rom.snapshots.layout import Layout

#: For every field, or by field.
Transforms = str | Mapping[str, str | None] | None
Bounds = Sequence[float | None] | Mapping[str, Sequence[float | None]] | None


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit` of these names."""

    predictor: str = "auto"
    transform: Transforms = None
    bounds: Bounds = None

    def __post_init__(self) -> None:
        check_known("predictor", [self.predictor], ("auto", *PREDICTORS))

    @property
    def reads_snapshots(self) -> bool:
        """Whether the predictor learns from the snapshots themselves."""
        return self.predictor != "auto" and PREDICTORS[self.predictor].reads_snapshots

    def applied(self, layout: Layout) -> Layout:
        """Return the layout with each field's transform and bounds, having checked them."""
        transforms, bounds = (_by_field(given, layout) for given in (self.transform, self.bounds))
        check_known("transform", filter(None, transforms.values()), tuple(TRANSFORMS))
        fields = {
            name: replace(
                field, transform=transforms.get(name), bounds=_limits(name, bounds.get(name))
            )
            for name, field in layout.fields.items()
        }
        return replace(layout, fields=fields)


def _by_field(given: Any, layout: Layout) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        return {n: given for n in layout.fields if not (n == POSITION and layout.is_morphed)}
    check_known("field", given, layout.fields)
    return given


def _limits(name: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if isinstance(given, list | tuple) and len(given) == 2:
        pairs = zip(given, (-math.inf, math.inf), strict=True)
        low, high = (default if limit is None else limit for limit, default in pairs)
        if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
            return float(low), float(high)
    raise InputError(
        f"The bounds of {name!r} must be (low, high), with None for no limit; not {given!r:.60}."
    )
