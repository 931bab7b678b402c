"""Local equations: reactions, diffusion and advection on a regular grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.predictors.dynamics.law import EARLY, WHOLE, Clock
from dask_rom.predictors.dynamics.local_solution import LocalSolution
from dask_rom.predictors.dynamics.spectral import BOUNDARIES, GridAxis, amplitudes
from dask_rom.predictors.dynamics.stepping import Scheme
from dask_rom.predictors.dynamics.terms import Term, diffusion_terms, explicit_terms
from dask_rom.schema import NamedArrays, Shape, check_entries, check_shapes

#: The early fit is solved this much more exactly, so that it shows the solution's own error too.
_EARLY_ACCURACY = 0.01
#: Coefficients are printed with this many digits.
_DIGITS = 5

_SETTINGS = ("axes", "scheme", "terms", "accuracy")
_ARRAYS = ("coefficients", "starts", "sizes")


@dataclass(frozen=True, eq=False)
class LocalLaw:
    """The rate of each field, as a sum of terms."""

    kind: ClassVar[str] = "local"

    axes: tuple[GridAxis, ...]
    scheme: Scheme
    terms: tuple[Term, ...]
    #: As ``(fit, feature, field, term)``.
    coefficients: np.ndarray
    #: The first snapshots are sums of these, ``(start, field, *grid)``.
    starts: np.ndarray
    #: For each field, the largest root mean square that it has in the runs.
    sizes: np.ndarray
    #: The relative error that the solution may have, from truncating its modes and from each step.
    accuracy: float

    def solve(
        self, clock: Clock, fit: int, features: np.ndarray, start: np.ndarray, forcing: np.ndarray
    ) -> LocalSolution:
        """Return the solution of one of its fits, from the start with these coefficients."""
        return LocalSolution(
            self.axes,
            self.scheme,
            self.terms,
            np.tensordot(features, self.coefficients[fit], 1),
            clock,
            amplitudes(self.axes, np.tensordot(start, self.starts, 1)),
            self.sizes,
            self.accuracy * (_EARLY_ACCURACY if fit == EARLY else 1),
        )

    def describe(self) -> str:
        """Say in a line what kind of equations these are."""
        ends = {axis.dim: BOUNDARIES[axis.boundary].words for axis in self.axes}
        distinct, steps = set(ends.values()), self.scheme.steps
        boundary = distinct.pop() if len(distinct) == 1 else ", ".join(map(" ".join, ends.items()))
        space = "exact derivatives" if self.axes[0].is_exact else "central differences"
        form = "semi-implicit" if self.scheme.is_implicit else "explicit"
        time = f"{steps} {form} Euler step{'s' * (steps > 1)} a snapshot"
        return f"local terms; {boundary}; {space}; {time if steps else 'continuous time'}"

    def equation(self, field: int, fields: Sequence[str], parameters: Sequence[str]) -> str:
        """Return a field's equation, as ``∂u/∂t = 50 - 200 u + d ∇²v``."""
        dims, sums = [axis.dim for axis in self.axes], dict[str, list[str]]()
        columns = dict(zip(self.terms, self.coefficients[WHOLE, :, field].T, strict=True))
        for term in sorted(columns, key=lambda term: (term.order, len(term.factors))):
            pairs = zip(columns[term], ["", *parameters], strict=True)
            sums[term.name(fields, dims)] = [_factor(value, name) for value, name in pairs if value]
        for number, name in enumerate(fields if len(dims) > 1 else ()):
            each = [Term((), (number,), 2, axis).name(fields, dims) for axis in range(len(dims))]
            if all(sums.get(one, [""]) == sums.get(each[0]) for one in each):
                sums |= {f"∇²{name}": sums[each[0]]} | {one: [] for one in each}
        parts = [_times(factors, name) for name, factors in sums.items() if factors]
        return f"∂{fields[field]}/∂t = {_sum(parts)}"

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""
        settings = {
            "axes": list(map(asdict, self.axes)),
            "scheme": asdict(self.scheme),
            "terms": [term._asdict() for term in self.terms],
            "accuracy": self.accuracy,
        }
        arrays = {"coefficients": self.coefficients, "starts": self.starts, "sizes": self.sizes}
        return settings, arrays

    @classmethod
    def from_arrays(cls, settings: Any, arrays: NamedArrays, lengths: Mapping[str, int]) -> Self:
        """Undo `to_arrays`."""
        check_entries(settings, "the settings of local equations", _SETTINGS)
        check_entries(arrays, "the arrays of local equations", _ARRAYS)
        axes, fields = tuple(GridAxis(**axis) for axis in settings["axes"]), lengths["fields"]
        terms = tuple(
            Term(**term | {"factors": tuple(term["factors"]), "inner": tuple(term["inner"])})
            for term in settings["terms"]
        )
        known = {*explicit_terms(fields, len(axes)), *diffusion_terms(fields, len(axes))}
        if not known.issuperset(terms) or any(axis.boundary not in BOUNDARIES for axis in axes):
            raise FormatError("a term or a boundary of the local equations is unknown")
        shapes: dict[str, Shape] = {
            "coefficients": ("fits", "features", "fields", len(terms)),
            "starts": ("starts", "fields", *(axis.points for axis in axes)),
            "sizes": ("fields",),
        }
        check_shapes(arrays, shapes, lengths)
        scheme = Scheme(**settings["scheme"])
        return cls(axes, scheme, terms, accuracy=settings["accuracy"], **arrays)


def solving_bytes(axes: Sequence[GridAxis], fields: int) -> int:
    """Return the most memory that fitting or solving local equations takes in one task."""
    terms = len(explicit_terms(fields, len(axes)))
    implicit_steps, snapshots = 10 * fields**2, 30 * fields
    return 8 * math.prod(axis.points for axis in axes) * (terms + implicit_steps + snapshots)


def _factor(value: float, name: str) -> str:
    return _times([f"{value:.{_DIGITS}g}"], name)


def _times(factors: list[str], name: str) -> str:
    """Write the sum of some factors, times something."""
    factor = factors[0] if len(factors) == 1 else f"({_sum(factors)})"
    return factor[:-1] + name if name and factor in ("1", "-1") else f"{factor} {name}".strip()


def _sum(parts: list[str]) -> str:
    return " + ".join(parts).replace("+ -", "- ") or "0"
