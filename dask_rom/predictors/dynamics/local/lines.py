"""The method of lines on the whole grid, for equations that spectral modes do not suit.

Those have walls, or nonlinear diffusion. SciPy's integrators solve them in continuous time.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import splu

from dask_rom.predictors.dynamics.local.calculus import (
    TermProgram,
    by_differences,
    by_modes,
    reach_of,
)
from dask_rom.predictors.dynamics.local.equations import Effort, LocalEquations
from dask_rom.predictors.dynamics.local.spectral import BOUNDARIES, GridAxis
from dask_rom.predictors.dynamics.local.stencils import EXACT

#: An explicit step is stable up to about this over the Jacobian's largest eigenvalue.
_STABLE = 3
#: By the number of axes: up to this many such steps a snapshot cost less than factorising does.
_EXPLICIT_STEPS = {1: 5, 2: 60, 3: 1000}
#: The integrators bound each step's error, of which many add up.
_STEP_SHARE = 0.1
#: A field that starts uniform is taken to vary by this share of its size.
_FAINTEST_PATTERN = 1e-3
#: Differences over this share of a field's size give a Jacobian to about as many digits.
_NUDGE = 1e-7
#: Newton's method gets a new Jacobian after this many rounds, and gives up after as many of those.
_ROUNDS = 5

Rates = Callable[[np.ndarray], np.ndarray]


class GridSteps:
    """Steps on the values themselves. One thread at a time may use it."""

    def __init__(self, equations: LocalEquations, sizes: np.ndarray) -> None:
        """Take with the equations a positive size for each field."""
        self._equations = equations
        self._shape = (equations.fields, *(axis.points for axis in equations.axes))
        self._sizes = np.repeat(sizes, math.prod(self._shape[1:]))
        self._clashes = equations.walls.clashes(self._shape)
        self._reach = reach_of(equations.terms, equations.axes)
        self._rates = self._rates_of(equations.coefficients)

    def advance(self, state: np.ndarray, stops: Sequence[int], effort: Effort) -> list[np.ndarray]:
        """Return the states at the snapshots of these numbers; NaN past a singularity."""
        solve = self._by_euler if self._equations.scheme.steps else self._continuously
        found = np.full((len(stops) - 1, *self._shape), np.nan)
        for out, values in zip(found, solve(state.ravel(), stops, effort), strict=False):
            out.flat = values
            self._equations.walls.set_ends(out)
            out[self._clashes] = state[self._clashes]
        return list(found)

    def _rates_of(self, coefficients: np.ndarray) -> Rates:
        """Lay the work out once, as `stepping` does."""
        axes, walls, depth = self._equations.axes, self._equations.walls, self._reach
        program, calls = (
            TermProgram.of(self._equations.terms, coefficients, axes, self._shape[0]),
            [],
        )
        rows = np.zeros((len(program.nodes), *(axis.points + 2 * depth for axis in axes)))
        padded = rows[: program.fields]
        inside: Any = (..., *(slice(depth, depth + axis.points) for axis in axes))

        def note(*call: Any) -> np.ndarray:
            calls.append(call)
            return call[-1]

        program.fill(rows, by_differences(axes) if depth else by_modes(axes), note)

        def rates(state: np.ndarray) -> np.ndarray:
            padded[inside] = state.reshape(self._shape)
            walls.set_ends(padded[inside])
            for axis in range(len(axes) if depth else 0):
                walls.set_ghosts(padded, axis, depth)
            for function, left, right, out in calls:
                function(left, right, out)
            found = (program.weights @ rows.reshape(len(rows), -1)).reshape(padded.shape)[inside]
            walls.stop_ends(found)
            return found.ravel()

        return rates

    def _continuously(self, state: np.ndarray, stops: Sequence[int], effort: Effort) -> Any:
        equations, fields = self._equations, state.reshape(self._shape[0], -1)
        times = equations.clock.elapsed(np.array(stops))
        # Errors count against the pattern, and not against what it lies on.
        means, spreads = (np.repeat(f(fields, axis=1), fields.shape[1]) for f in (np.mean, np.std))
        tolerance = max(_STEP_SHARE * equations.accuracy, 100 * np.finfo(float).eps)

        def rates(_: float, offsets: np.ndarray) -> np.ndarray:
            effort.spend(1)
            return self._rates(offsets + means)

        def jacobian(_: float, offsets: np.ndarray) -> Any:
            effort.spend(self._colours.max())
            found = self._jacobian(self._rates, offsets + means)
            return found if self._reach else found.toarray()

        fastest = abs(self._jacobian(self._rates, state)).sum(axis=1).max()  # Gershgorin's bound
        if not np.isfinite(fastest):
            return []
        is_mild = (
            fastest * equations.clock.interval < _STABLE * _EXPLICIT_STEPS[len(equations.axes)]
        )
        try:
            found = integrate.solve_ivp(
                rates,
                times[[0, -1]],
                state - means,
                t_eval=times[1:],
                rtol=tolerance,
                atol=tolerance * np.maximum(spreads, _FAINTEST_PATTERN * self._sizes),
                **{"method": "RK45"} if is_mild else {"method": "BDF", "jac": jacobian},
            )
        except (RuntimeError, ValueError):  # a matrix was singular, or not finite
            return []
        return [offsets + means for offsets in np.transpose(found.y)]

    def _by_euler(self, state: np.ndarray, stops: Sequence[int], _: Effort) -> Any:
        scheme = self._equations.scheme
        length = self._equations.clock.interval / scheme.steps
        for gap in np.diff(stops).tolist():
            for _step in range(gap * scheme.steps):
                if scheme.is_fully_implicit:
                    state = self._backward(state, length)
                else:
                    rates = self._rates(state)
                    state = state + length * (self._solve(rates) if scheme.is_implicit else rates)
            yield state

    @cached_property
    def _solve(self) -> Rates:
        """Apply (I − hL)⁻¹, with L the diffusion."""
        is_diffusive = [term.is_diffusive for term in self._equations.terms]
        diffusion = self._rates_of(self._equations.coefficients * is_diffusive)
        return self._inverse(self._jacobian(diffusion, 0 * self._sizes, nudge=1))  # it is linear

    def _inverse(self, jacobian: Any) -> Rates:
        length = self._equations.clock.interval / self._equations.scheme.steps
        return splu(sparse.eye_array(len(self._sizes), format="csc") - length * jacobian).solve

    def _backward(self, state: np.ndarray, length: float) -> np.ndarray:
        """Solve w⁺ = w + h F(w⁺) by Newton's method, with an old Jacobian while that converges."""
        found, allowed = state, _STEP_SHARE**3 * self._equations.accuracy * self._sizes
        for number in range(1, _ROUNDS**2):
            change = self._solve(state + length * self._rates(found) - found)
            found = found + change
            if (abs(change) <= allowed).all() or not np.isfinite(found).all():
                return found
            if number % _ROUNDS == 0:
                self._solve = self._inverse(self._jacobian(self._rates, found))
        return found * np.nan

    def _jacobian(self, rates: Rates, state: np.ndarray, nudge: float = _NUDGE) -> Any:
        """Nudge at once all the values that share no row (Curtis, Powell and Reid, 1974)."""
        colours, sparsity, nudges = self._colours, self._sparsity, nudge * self._sizes
        nudged = [rates(state + nudges * (colours == one)) for one in range(colours.max() + 1)]
        changes = (np.array(nudged) - rates(state))[colours[sparsity.col], sparsity.row]
        found = sparse.csc_array((changes / nudges[sparsity.col], sparsity.coords), sparsity.shape)
        found.eliminate_zeros()
        return found

    @cached_property
    def _sparsity(self) -> Any:
        bands = [_neighbours(axis, self._reach) for axis in self._equations.axes]
        fields = sparse.coo_array(np.ones((self._shape[0],) * 2))
        return reduce(lambda left, right: sparse.kron(left, right, "coo"), bands, fields)

    @cached_property
    def _colours(self) -> np.ndarray:
        each = [np.arange(self._shape[0])]
        for axis in self._equations.axes:
            near, colours = _neighbours(axis, self._reach).tocsr(), np.full(axis.points, -1)
            for point, others in enumerate((near.T @ near).tolil().rows):
                colours[point] = min(set(range(len(others))) - set(colours[others]))
            each.append(colours)
        return np.ravel_multi_index(np.ix_(*each), [one.max() + 1 for one in each]).ravel()


def _neighbours(axis: GridAxis, reach: int) -> Any:
    """Return which points along an axis each point's rate may depend on."""
    points, boundary = np.arange(axis.points), BOUNDARIES.get(axis.boundary)
    gaps = abs(points[:, None] - points)
    if boundary and boundary.family == "periodic":
        gaps = np.minimum(gaps, axis.points + boundary.extra - gaps)
    return sparse.coo_array((gaps <= reach) | (axis.stencil == EXACT), dtype=float)
