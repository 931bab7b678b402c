"""Reduced operators: a linear or quadratic step for the leading POD modes of all the fields.

With q the modes' amplitudes less their mean, the change δ from one snapshot to the next obeys

    δ = c + A p + H (p ⊗ p),   with p = q + θδ,

where c, A and H are affine in the parameters. This is operator inference (Peherstorfer and Willcox,
*Computer Methods in Applied Mechanics and Engineering* 306, 2016), in discrete time. With θ = 0, ½
and 1 it is exact for linear solvers that take explicit, Crank-Nicolson and implicit steps.

A forcing u adds B₀ uₖ + B₁ uₖ₊₁, for its values at both ends of the step. It also joins p in the
products, as uₖ + θ (uₖ₊₁ − uₖ), since a load may multiply the state.

In a model file, ``operators`` is (fits, features, terms, modes), θ is ``implicitness``, and
``size`` is the largest of the states'. ``lift_<i>`` has field i's mean, and then its modes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.predictors.dynamics.law import BlowUpError, Clock
from dask_rom.schema import NamedArrays, Shape, check_entries, check_shapes
from dask_rom.snapshots.coefficients import Basis
from dask_rom.tensor.indexing import Key

_SETTINGS = ("degree", "implicitness", "ridge", "size")
#: A state this many times larger than those of the runs has blown up.
BLOW_UP_FACTOR = 10
#: Each round cuts the error of an implicit quadratic term by the relative change in a step.
_ROUNDS = 2


def affine(states: np.ndarray) -> np.ndarray:
    """Return 1, and then each amplitude."""
    return np.concatenate([np.ones((*states.shape[:-1], 1)), states], axis=-1)


def terms_of(states: np.ndarray, ends: np.ndarray, degree: int, implicitness: float) -> np.ndarray:
    """Return 1, p, the forcing at the step's `ends` ``(..., 2, channel)``, and any products."""
    parts = [affine(states), ends[..., 0, :], ends[..., 1, :]]
    if degree == 2:
        both = np.concatenate([states, parts[1] + implicitness * (parts[2] - parts[1])], axis=-1)
        first, second = _pairs(both.shape[-1])
        parts.append(both[..., first] * both[..., second])
    return np.concatenate(parts, axis=-1)


def term_count(rank: int, channels: int, degree: int) -> int:
    """Return the number of terms."""
    return terms_of(np.zeros(rank), np.zeros((2, channels)), degree, 0).size


@cache
def _pairs(rank: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(rank)


def explicit(operators: np.ndarray, implicitness: float) -> np.ndarray:
    """Return operators ``(..., term, mode)`` that need only q in their linear term."""
    rank = operators.shape[-1]
    return operators @ np.linalg.pinv(np.eye(rank) - implicitness * operators[..., 1 : rank + 1, :])


def stepped(
    states: np.ndarray, ends: np.ndarray, operators: np.ndarray, degree: int, implicitness: float
) -> np.ndarray:
    """Return the next snapshot's amplitudes, for `explicit` operators. Leading axes are a batch."""
    terms, linear = terms_of(states, ends, degree, implicitness), slice(1, states.shape[-1] + 1)
    changes = (terms[..., None, :] @ operators)[..., 0, :]
    for _ in range(_ROUNDS if degree == 2 and implicitness else 0):
        terms = terms_of(states + implicitness * changes, ends, degree, implicitness)
        terms[..., linear] = states
        changes = (terms[..., None, :] @ operators)[..., 0, :]
    return states + changes


@dataclass(frozen=True, eq=False)
class ReducedLaw:
    """The operators, and how the modes make each field."""

    kind: ClassVar[str] = "reduced"
    is_identified = False

    degree: int
    #: The θ of the module's formula.
    implicitness: float
    #: The regularisation that was chosen, as a share of the terms' largest singular value.
    ridge: float
    #: The largest norm of the amplitudes in the runs.
    size: float
    #: As ``(fit, feature, term, mode)``.
    operators: np.ndarray
    #: For each field, its mean and then its modes in its own basis, as ``(1 + mode, *ranks)``.
    lifts: tuple[np.ndarray, ...]

    def solve(
        self, clock: Clock, fit: int, features: np.ndarray, start: np.ndarray, forcing: np.ndarray
    ) -> "ReducedSolution":
        """Return the solution of one of its fits, from these amplitudes."""
        operators = explicit(np.tensordot(features, self.operators[fit], 1), self.implicitness)
        return ReducedSolution(self, clock, operators, forcing, {0: start})

    def state(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the amplitudes, which are their own coefficients."""
        return coefficients

    def describe(self, field: int, fields: Sequence[str], parameters: Sequence[str]) -> list[str]:
        """Say what kind of equations these are. They are dense matrices, which nobody reads."""
        form, rank = "linear" if self.degree == 1 else "quadratic", self.operators.shape[-1]
        what = f"{form} reduced operators on {rank} modes"
        return [f"{what}; ridge {self.ridge:.0e}; an approximation"]

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""
        lifts = {f"lift_{number}": lift for number, lift in enumerate(self.lifts)}
        return {name: getattr(self, name) for name in _SETTINGS}, {
            "operators": self.operators
        } | lifts

    @classmethod
    def from_arrays(cls, settings: Any, arrays: NamedArrays, lengths: Mapping[str, int]) -> Self:
        """Undo `to_arrays`."""
        names, rank = [f"lift_{number}" for number in range(lengths["fields"])], lengths["starts"]
        check_entries(settings, "the settings of reduced operators", _SETTINGS)
        check_entries(arrays, "the arrays of reduced operators", ["operators", *names])
        if settings["degree"] not in (1, 2):
            raise FormatError(f"operators of the degree {settings['degree']!r} are unknown")
        terms = term_count(rank, lengths["channels"], settings["degree"])
        shapes: dict[str, Shape] = {name: (1 + rank, *arrays[name].shape[1:]) for name in names}
        check_shapes(arrays, shapes | {"operators": ("fits", "features", terms, rank)}, lengths)
        lifts = tuple(arrays[name] for name in names)
        return cls(operators=arrays["operators"], lifts=lifts, **settings)


@dataclass(frozen=True, eq=False)
class ReducedSolution:
    """A solution as the amplitudes of the modes."""

    law: ReducedLaw
    clock: Clock
    operators: np.ndarray
    #: As ``(time, channel)``. Interpolation in time may look past its end, where it stays as it is.
    forcing: np.ndarray
    #: The states at some snapshots, from which later requests go on.
    kept: dict[int, np.ndarray]

    def encoded(self, field: int, basis: Basis, steps: np.ndarray, space: Key) -> np.ndarray:
        """Return part of a field at the snapshots of these rising numbers."""
        states = np.tensordot(affine(self.states(steps)), self.law.lifts[field], 1)
        return basis.from_states(states[None], space)[0]

    def states(self, steps: np.ndarray) -> np.ndarray:
        """Return the amplitudes at the snapshots of these rising numbers."""
        law, now = self.law, max(step for step in list(self.kept) if step <= steps[0])
        state, size = self.kept[now], max(law.size, float(np.linalg.norm(self.kept[0])))
        states = np.empty((len(steps), len(state)))
        with np.errstate(all="ignore"):
            for step, out in zip(steps.tolist(), states, strict=True):
                while now < step:
                    ends = self.forcing.take([now, now + 1], axis=0, mode="clip")
                    now += 1
                    state = stepped(state, ends, self.operators, law.degree, law.implicitness)
                    limit = BLOW_UP_FACTOR * size * max(1, now / self.clock.last)
                    if not state @ state <= limit**2:
                        raise BlowUpError(now)
                out[...] = state
        self.kept[now] = state
        return states
