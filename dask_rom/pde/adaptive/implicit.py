"""Solving an implicit step's equation ``w = known + c f(w, t)``.

The residual is preconditioned with an old Jacobian, and the iterates are combined by Anderson's
method (Walker and Ni 2011). For a linear equation that is GMRES; for others it takes the place of
Newton's method too, at one evaluation and one V-cycle an iteration.

Each iterate is corrected to the exact balance of mass. Where a step's error alone makes a density
negative, it is clipped, and that mass is taken back from where the species moves.
"""

import math
from contextlib import suppress
from itertools import compress

import numpy as np

from dask_rom.parameters.points import Point
from dask_rom.pde.adaptive.allowance import Allowance
from dask_rom.pde.adaptive.finite_volumes import FiniteVolumes
from dask_rom.pde.adaptive.multigrid import GridLevel, Multigrid, Solve
from dask_rom.pde.equations import Equations

#: A step that needs more iterations is better tried again with a new Jacobian, or shorter.
_MOST_ITERATIONS = 10
#: With a good preconditioner, one iteration solves and the next confirms it.
_FEWEST_ITERATIONS = 2
#: The error that may be left, as a share of the step's allowance.
_LEFT_OVER = 0.1
#: A first correction below this share of the allowance needs no second to confirm it.
_NEGLIGIBLE = 1e-4
#: A new Jacobian costs about so many iterations, so it is made once as many have been wasted.
_JACOBIAN_COST = 15
#: A species is pushed below zero if a step takes this share of its largest value: beyond rounding.
_PUSH = 1e-12
#: It keeps a ratio of two underflowed masses from being 0 / 0.
_TINY = 1e-300


class ImplicitEquation:
    """Solves the steps of one run, and keeps their preconditioner fit for use."""

    def __init__(self, study: Equations, point: Point) -> None:
        self.space = FiniteVolumes(study, point)
        count = len(study.system.species)
        self._grids, self._volumes = Multigrid(study.grid, count), study.grid.volumes().ravel()
        self._has_no_fixed_value = self.space.is_free.reshape(count, -1).all(axis=1)

    def begin(self, state: np.ndarray) -> None:
        """Forget all earlier steps."""
        self._level: GridLevel | None = None
        self.accept(state)

    def accept(self, state: np.ndarray) -> None:
        """Take a state as the one from which the next step starts."""
        self._last, self.is_density = state, _flat(state).min(axis=1) >= 0

    def solve(
        self, known: np.ndarray, c: float, time: float, guess: np.ndarray, allowance: Allowance
    ) -> np.ndarray | None:
        """Return the solution, or None if the iteration does not converge."""
        known, guess = self.space.impose(known, time), self.space.impose(guess.copy(), time)
        found = None
        if self._level and self._wasted < _JACOBIAN_COST:
            found = self._iterate(known, c, time, guess, allowance)
        if found is None:
            self._linearise(guess, time)
            found = self._iterate(known, c, time, guess, allowance)
        return found if found is None else self._with_true_signs(found, c, time)

    def without_negatives(self, state: np.ndarray, species: np.ndarray, time: float) -> np.ndarray:
        """Clip these species at zero (Sandu 2001), and take that mass back from where they move."""
        for field, last in compress(zip(_flat(state), _flat(self._last), strict=True), species):
            if field.min() < 0:
                added = -np.minimum(field, 0) @ self._volumes
                np.maximum(field, 0, out=field)
                moving = np.minimum(field, abs(field - last))
                giving = moving if moving @ self._volumes >= added else field
                field -= giving * (added / max(giving @ self._volumes, added, _TINY))
        return self.space.impose(state, time)

    def _with_true_signs(self, state: np.ndarray, c: float, time: float) -> np.ndarray:
        """Clip the densities that only a step's error has made negative, and not their equation."""
        is_negative = _flat(state) < 0
        if not (suspects := self.is_density & is_negative.any(axis=1)).any():
            return state
        pushes = c * _flat(self.space.rates(self._clipped(state), time))
        is_pushed = (-_PUSH * _flat(state).max(axis=1).clip(0) > pushes.T).T
        is_true = (is_negative & (is_pushed | ~_flat(self.space.is_free))).any(axis=1)
        return self.without_negatives(state, suspects & ~is_true, time)

    def _clipped(self, state: np.ndarray) -> np.ndarray:
        least = np.where(self.is_density, 0, -np.inf)
        return np.maximum(_flat(state), least[:, None]).reshape(state.shape)

    def _linearise(self, state: np.ndarray, time: float) -> None:
        self._level, self._wasted = None, 0
        self._inverse: tuple[float, Solve] | None = None
        jacobian = self.space.jacobian(self._clipped(state), time)
        self._sources = jacobian.sources.reshape(len(state), len(state), -1) * self._volumes
        self._level = GridLevel(jacobian.matrix, jacobian.exchange, self._grids)

    def _iterate(
        self, known: np.ndarray, c: float, time: float, state: np.ndarray, allowance: Allowance
    ) -> np.ndarray | None:
        images: list[np.ndarray] = []
        corrections = np.empty((_MOST_ITERATIONS, state.size))
        products, previous = np.empty((_MOST_ITERATIONS, _MOST_ITERATIONS)), 0.0
        for k in range(_MOST_ITERATIONS):
            self._wasted += k >= _FEWEST_ITERATIONS
            correction = self._correction(known, c, time, state)
            images.append(state + correction)
            if not k:
                weights = 1 / (allowance(images[0])[:, None] * math.sqrt(state[0].size))
            np.multiply(_flat(correction), weights, out=corrections[k].reshape(len(state), -1))
            products[k, : k + 1] = products[: k + 1, k] = corrections[: k + 1] @ corrections[k]
            if not math.isfinite(products[k, k]):
                break
            shares, size = _least_combination(products[: k + 1, : k + 1])
            state = images[-1] + sum(
                share * (image - images[-1]) for share, image in zip(shares, images, strict=False)
            )
            # If corrections go on shrinking by size / previous, they add up to this.
            if size < _NEGLIGIBLE or size * previous < _LEFT_OVER * (previous - size):
                return state
            previous = size
        return None

    def _correction(
        self, known: np.ndarray, c: float, time: float, state: np.ndarray
    ) -> np.ndarray:
        assert self._level
        if not self._inverse or self._inverse[0] != c:
            self._inverse = c, self._level.inverse(c)
        residual = self.space.rates(state, time)
        if not math.isfinite(residual.sum()):  # an iterate may dip below zero under a root
            residual = self.space.rates(self._clipped(state), time)
        residual *= c
        residual += known
        residual -= state
        correction = self._inverse[1](residual.ravel()).reshape(state.shape)
        if not self._has_no_fixed_value.all():
            correction *= self.space.is_free
        self._balance(_flat(correction), _flat(residual), c)
        return correction

    def _balance(self, x: np.ndarray, b: np.ndarray, c: float) -> None:
        """Add multiples of |x| to x, so that ``(I - c J) x`` has each species' mass of b.

        A V-cycle alone would lose mass at the size of its error. Transport moves none, so only
        the sources count. Where x is zero it stays so: any noise would ignite an unstable state.
        """
        shapes = abs(x)
        masses = shapes @ self._volumes
        kept = np.flatnonzero(self._has_no_fixed_value & (masses > 0))
        missing = (b - x) @ self._volumes + c * (_flat(self._sources) @ x.ravel())
        effects = np.diag(masses) - c * np.einsum("ijn,jn->ij", self._sources, shapes)
        with suppress(np.linalg.LinAlgError):
            multiples = np.linalg.solve(effects[kept][:, kept], missing[kept])
            for i, multiple in zip(kept, multiples, strict=True):
                x[i] += multiple * shapes[i]


def _flat(state: np.ndarray) -> np.ndarray:
    return state.reshape(len(state), -1)


def _least_combination(products: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the s that minimises ``|rₖ + Σ sᵢ (rᵢ - rₖ)|``, and that norm, from all ``rᵢ·rⱼ``."""
    last = products[-1, -1]
    if len(products) == 1:
        return np.empty(0), math.sqrt(last)
    across = products[:-1, -1] - last
    normal = products[:-1, :-1] - across[:, None] - across - last
    shares = np.linalg.lstsq(normal, -across, rcond=1e-12)[0]
    return shares, math.sqrt(max(last + across @ shares, 0))
