"""Local equations: reactions, diffusion and advection on a regular grid.

In a model file, ``coefficients`` is (fits, features, fields, terms). ``powers`` adds features, each
as a list of features' numbers and exponents. ``rules`` is (fits, features, axes, 2, fields, 3), for
the points beyond each wall, and ``ends`` says what each end point does. The first snapshots are
sums of ``starts``, and ``sizes`` has each field's largest. Version 2 has only ``axes``, ``scheme``,
``terms`` and ``accuracy``, and no ``rules``; its axes have ``is_exact`` in place of ``stencil``.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.predictors.dynamics.law import EARLY, WHOLE, Clock
from dask_rom.predictors.dynamics.local.components import Components
from dask_rom.predictors.dynamics.local.equations import LocalEquations, Scheme
from dask_rom.predictors.dynamics.local.solution import LocalSolution
from dask_rom.predictors.dynamics.local.spectral import BOUNDARIES, GridAxis
from dask_rom.predictors.dynamics.local.stencils import EXACT, STENCILS
from dask_rom.predictors.dynamics.local.terms import (
    Term,
    fractions,
    further_terms,
    joined,
    plain_terms,
    times,
)
from dask_rom.predictors.dynamics.local.walls import WALLS, Walls, in_words
from dask_rom.predictors.dynamics.regression import Power, power_name, with_powers
from dask_rom.schema import NamedArrays, Shape, check_entries, check_shapes

#: The early fit is solved this much more exactly, so that it shows the solution's own error too.
_EARLY_ACCURACY = 0.01
#: A prediction may evaluate the rates this often for each snapshot: far more than any fit may.
PREDICTING_EFFORT = 20_000

_SETTINGS = ("axes", "scheme", "terms", "accuracy", "powers", "ends", "components", "verdict")
_ARRAYS = ("coefficients", "rules", "starts", "sizes")


@dataclass(frozen=True)
class Verdict:
    """How far the equations are to be believed."""

    #: For each field, the share of its rates that they miss in runs which were left out.
    unexplained: Sequence[float]
    #: For each field, why its equation is only an approximation; empty if it is identified.
    doubts: Sequence[str]
    #: Whether the runs rule out the other ways of stepping.
    is_scheme_clear: bool
    #: And the other boundaries, as they do not if nothing happens near the ends.
    is_boundary_clear: bool


@dataclass(frozen=True, eq=False)
class LocalLaw:
    """The rate of each field, as a sum of terms."""

    kind: ClassVar[str] = "local"

    axes: tuple[GridAxis, ...]
    scheme: Scheme
    terms: tuple[Term, ...]
    #: The features that come after 1 and the parameters.
    powers: tuple[Power, ...]
    #: As ``(fit, feature, field, term)``.
    coefficients: np.ndarray
    #: Those of `Walls`; the rules have the leading axes ``(fit, feature)``.
    ends: np.ndarray
    rules: np.ndarray
    #: The first snapshots are sums of these, ``(start, field, *grid)``.
    starts: np.ndarray
    #: For each field, the largest root mean square that it has in the runs.
    sizes: np.ndarray
    accuracy: float
    components: Components
    #: None in a model of release 0.2.
    verdict: Verdict | None
    effort: float = PREDICTING_EFFORT

    @property
    def is_identified(self) -> bool:
        """Whether every field's equation is."""
        return self.verdict is not None and not any(self.verdict.doubts)

    @property
    def has_unseen_wall(self) -> bool:
        """Whether the runs leave open what some boundary is, and that matters."""
        is_open = self.verdict is not None and not self.verdict.is_boundary_clear
        return is_open and any(term.order for term in self.terms)

    def walls(self, features: np.ndarray, fit: int = WHOLE) -> Walls:
        """Return the boundaries of one of its fits."""
        rules = np.tensordot(with_powers(features, self.powers), self.rules[fit], 1)
        return Walls(self.axes, self.ends, rules)

    def solve(
        self, clock: Clock, fit: int, features: np.ndarray, start: np.ndarray, forcing: np.ndarray
    ) -> LocalSolution:
        """Return the solution of one of its fits, from these values ``(field, *grid)``."""
        equations = LocalEquations(
            self.axes,
            self.terms,
            np.tensordot(with_powers(features, self.powers), self.coefficients[fit], 1),
            self.walls(features, fit),
            self.scheme,
            clock,
            self.accuracy * (_EARLY_ACCURACY if fit == EARLY else 1),
        )
        return LocalSolution(equations, start, self.sizes, self.effort, self.components)

    def state(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the values that have these coefficients in `starts`."""
        return np.tensordot(coefficients, self.starts, 1)

    def describe(self, field: int, fields: Sequence[str], parameters: Sequence[str]) -> list[str]:
        """Say what kind of equations these are, give a field's, and judge that."""
        rows, own = self.components.rows(field), self.components.names(fields)
        lines = list[str]()
        for row in range(rows.start, rows.stop):
            kind, *rest = self._describe(row, own, parameters)
            lines += rest if kind in lines else [kind, *rest]
        return lines

    def _describe(self, field: int, fields: Sequence[str], parameters: Sequence[str]) -> list[str]:
        names = ["", *parameters]
        names += [power_name(power, names) for power in self.powers]
        ends = {
            axis.dim: BOUNDARIES[axis.boundary].words
            if axis.boundary in BOUNDARIES
            else self._walls(number, field, fields[field], names)
            for number, axis in enumerate(self.axes)
        }
        distinct, verdict = set(ends.values()), self.verdict
        each = (f"along {dim}, {words}" for dim, words in ends.items())
        boundary = distinct.pop() if len(distinct) == 1 else "; ".join(each)
        space, time = STENCILS[self.axes[0].stencil].words, self.scheme.describe()
        if not (verdict and verdict.is_scheme_clear and self.is_identified):
            time = f"approximated by {time}"
        if self.has_unseen_wall:
            boundary = f"a boundary that the runs do not show, taken as {boundary}"
        if verdict is None:
            judged = "an approximation, or identified: fit again to find out"
        else:
            share, doubt = verdict.unexplained[field], verdict.doubts[field]
            judged = f"an approximation, since {doubt}" if doubt else "identified"
            judged += f"; it explains all but {share:.1e} of the rates"
        equation = self._equation(field, fields, names)
        return [f"local terms; {boundary}; {space}; {time}", equation, judged]

    def _walls(self, axis: int, field: int, name: str, names: Sequence[str]) -> str:
        ends, rules = self.ends[axis, :, field], self.rules[WHOLE, :, axis, :, field]
        dim, spacing = self.axes[axis].dim, self.axes[axis].spacing
        return " and ".join(
            f"{in_words(ends[side], rules[:, side], names, name, spacing)} the {which} {dim}"
            for side, which in enumerate(["first", "last"])
        )

    def _equation(self, field: int, fields: Sequence[str], names: Sequence[str]) -> str:
        """Return a field's equation, as ``∂u/∂t = 50 - 200 u + d ∇²v``."""
        dims, parts = [axis.dim for axis in self.axes], []
        columns = dict(zip(self.terms, self.coefficients[WHOLE, :, field].T, strict=True))
        for term in sorted(columns, key=lambda t: (t.order, bool(t.denominator), len(t.factors))):
            pairs = zip(columns[term], names, strict=True)
            if factors := [times([value], name) for value, name in pairs if value]:
                parts.append(times(factors, term.name(fields, dims)))
        return f"∂{fields[field]}/∂t = {joined(parts)}"

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""
        settings = {
            "axes": list(map(asdict, self.axes)),
            "scheme": asdict(self.scheme),
            "terms": [term._asdict() for term in self.terms],
            "accuracy": self.accuracy,
            "powers": self.powers,
            "ends": self.ends.tolist(),
            "components": asdict(self.components),
            "verdict": self.verdict and asdict(self.verdict),
        }
        return settings, {name: getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, settings: Any, arrays: NamedArrays, lengths: Mapping[str, int]) -> Self:
        """Undo `to_arrays`."""
        if "ends" not in settings:
            settings, arrays = _from_format_2(settings, arrays, lengths)
        check_entries(settings, "the settings of local equations", _SETTINGS)
        check_entries(arrays, "the arrays of local equations", _ARRAYS)
        axes = tuple(GridAxis(**axis) for axis in settings["axes"])
        components = Components(**{key: tuple(one) for key, one in settings["components"].items()})
        if len(components.lengths) != lengths["fields"]:
            raise FormatError("the local equations have another number of fields")
        fields = components.count
        terms = tuple(map(Term.from_settings, settings["terms"]))
        known = {*plain_terms(fields, len(axes)), *further_terms(fields, len(axes))}
        known.update(*(fractions(fields, term.denominator) for term in terms))
        if not known.issuperset(terms) or any(
            axis.boundary not in (*BOUNDARIES, WALLS) or axis.stencil not in STENCILS
            for axis in axes
        ):
            raise FormatError("a term or a boundary of the local equations is unknown")
        powers = tuple(tuple(map(tuple, power)) for power in settings["powers"])
        features = lengths["features"] + len(powers)
        shapes: dict[str, Shape] = {
            "coefficients": ("fits", features, "fields", len(terms)),
            "rules": ("fits", features, len(axes), 2, "fields", 3),
            "starts": ("starts", "fields", *(axis.points for axis in axes)),
            "sizes": ("fields",),
        }
        check_shapes(arrays, shapes, {**lengths, "fields": fields})
        return cls(
            axes,
            Scheme(**settings["scheme"]),
            terms,
            powers,
            ends=np.array(settings["ends"]),
            accuracy=settings["accuracy"],
            components=components,
            verdict=settings["verdict"] and Verdict(**settings["verdict"]),
            coefficients=arrays["coefficients"],
            rules=arrays["rules"],
            starts=arrays["starts"],
            sizes=arrays["sizes"],
        )


def _from_format_2(
    settings: Any, arrays: NamedArrays, lengths: Mapping[str, int]
) -> tuple[Any, NamedArrays]:
    """That had two stencils, and neither walls nor powers."""
    check_entries(settings, "the settings of local equations", _SETTINGS[:4])
    axes = [dict(axis) for axis in settings["axes"]]
    for axis in axes:
        axis["stencil"] = EXACT if axis.pop("is_exact") else "central"
    walls = Walls.named([GridAxis(**axis) for axis in axes], lengths["fields"])
    rules = np.zeros((lengths["fits"], lengths["features"], *walls.rules.shape))
    rules[:, 0] = walls.rules
    new = {"axes": axes, "powers": [], "ends": walls.ends, "verdict": None}
    new["components"] = asdict(Components.none(lengths["fields"]))
    return settings | new, {**arrays, "rules": rules}


def solving_bytes(axes: Sequence[GridAxis], fields: int) -> int:
    """Return the most memory that fitting or solving local equations on modes takes in one task."""
    terms = len(plain_terms(fields, len(axes)))
    implicit_steps, snapshots = 10 * fields**2, 30 * fields
    return 8 * math.prod(axis.points for axis in axes) * (terms + implicit_steps + snapshots)
