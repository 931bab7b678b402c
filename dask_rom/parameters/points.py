"""Parameter points as users write them."""

from collections.abc import Iterable, Mapping
from typing import Any

#: A value for each parameter.
Point = Mapping[str, Any]
#: One point, a list of values for each parameter, or a list of points.
Points = Mapping[str, Any] | Iterable[Point]
