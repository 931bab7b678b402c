"""Finding local equations from windows of seven snapshots each.

A polynomial through a window gives the fields at any time near its middle. For a solver's step h,

    (w(t + h) − w(t)) / h = Σ cₖ termₖ(w(t)) + Σ dₖ diffusionₖ(w(t + h) or w(t))

is then linear in the coefficients, and h = 0 is continuous time. This is SINDy (Brunton and
others, *PNAS* 113, 2016) for PDEs (Rudy and others, *Science Advances* 3, 2017). It is tested on
the strongest spectral modes alone, so noise is not differentiated. One R factor serves every h.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dask_rom.predictors.dynamics.regression import joined, least_squares, pruned, r_factor_of
from dask_rom.predictors.dynamics.spectral import GridAxis, along_all, amplitudes, matrices
from dask_rom.predictors.dynamics.stepping import Scheme
from dask_rom.predictors.dynamics.terms import Term, diffusion_terms, explicit_terms, fill

#: A window reaches this many snapshots each way, which makes rates exact to the sixth order.
REACH = 3
WINDOW = 2 * REACH + 1
#: A window gives the regression a row for each of at most this many spectral modes.
_MOST_MODES = 400
#: Modes below this share of the strongest are left out.
_FAINTEST_MODE = 1e-5
#: A mode must stand this far above the noise, or its derivatives bias the coefficients towards 0.
_ABOVE_NOISE = 30
#: A window whose sixth difference is above this share of its first counts for less, in proportion.
_RESOLVED = 1e-3
#: The numbers of steps between snapshots that are tried. Yet more are like continuous time.
_STEPS = (*range(1, 21), 25, 30, 40, 50, 60, 80, 100, 200)
SCHEMES = (Scheme(0), *(Scheme(n, is_implicit) for n in _STEPS for is_implicit in (True, False)))
#: Pruning may raise the residual by each of these factors; whole trajectories then choose.
_GROWTHS = (100, 10, 3, 1.5)

_OFFSETS = np.array([offset for offset in range(-REACH, REACH + 1) if offset])
_SIXTH_DIFFERENCE = np.array([(-1) ** i * math.comb(2 * REACH, i) for i in range(WINDOW)])


def unresolved_share(windows: np.ndarray, least_change: float = 0) -> float:
    """Return the sixth differences' size over the first ones', along the first axis.

    It is about (ω Δt)⁵ for a frequency ω, and about 40 for noise.
    """
    sixth = np.linalg.norm(np.tensordot(_SIXTH_DIFFERENCE, windows, 1))
    first = np.linalg.norm(windows[REACH + 1] - windows[REACH - 1]) / 2
    return float(sixth / (first + least_change or np.inf))


def window_rows(window: np.ndarray, axes: Sequence[GridAxis], snapshots: int) -> np.ndarray:
    """Return a row for each strong mode of a window ``(snapshot, field, *grid)`` of a run.

    The columns are the explicit terms in the middle; the other snapshots' differences from the
    middle; and for each axis the second derivatives of the middle and of those differences.
    """
    fields, own = window.shape[1], [matrices(axis, axis.modes) for axis in axes]
    places = _strong_modes(window, axes)
    analyses = [one.analysis[: at.max() + 1] for one, at in zip(own, places, strict=True)]

    def tested(values: np.ndarray) -> np.ndarray:
        found = along_all(analyses, values.reshape(-1, *window.shape[2:]))
        return np.moveaxis(found, 0, -1)[places].T

    terms = explicit_terms(fields, len(axes))
    values = np.empty((len(terms), *window.shape[2:]))
    values[:fields] = window[REACH]
    fill(values, terms, [_derivative(axis) for axis in axes])
    explicit, changes = tested(values), tested(window[REACH + _OFFSETS] - values[:fields])
    both = np.vstack([explicit[:fields], changes])
    curved = [both * one.curvatures[at] for one, at in zip(own, places, strict=True)]
    # A pattern at rest is resolved too, and tells how the terms balance.
    slowest = float(np.linalg.norm(explicit[:fields, 1:])) / snapshots
    share = unresolved_share(np.insert(changes.reshape(len(_OFFSETS), -1), REACH, 0, 0), slowest)
    return np.vstack([explicit, changes, *curved]).T / max(1, share / _RESOLVED)


@lru_cache(maxsize=8)
def _derivative(axis: GridAxis) -> np.ndarray:
    own = matrices(axis, axis.modes)
    return own.derivatives @ own.analysis


def _strong_modes(window: np.ndarray, axes: Sequence[GridAxis]) -> tuple[np.ndarray, ...]:
    """Return the first mode and those that are strongest in some field, as an index of the grid."""
    middle, sixth = (
        np.abs(amplitudes(axes, values)).reshape(len(values), -1)
        for values in (window[REACH], np.tensordot(_SIXTH_DIFFERENCE, window, 1))
    )
    # Most modes hold nothing but noise, and a sixth difference leaves nothing else of them.
    noise = np.median(sixth, axis=1, keepdims=True) / np.linalg.norm(_SIXTH_DIFFERENCE)
    strongest = middle[:, 1:].max(axis=1, keepdims=True)
    shares = middle * (middle > _ABOVE_NOISE * noise) / np.where(strongest > 0, strongest, 1)
    shares = np.append(np.inf, shares.max(axis=0)[1:])
    chosen = np.argsort(-shares, kind="stable")[:_MOST_MODES]
    grid = [axis.modes for axis in axes]
    return np.unravel_index(chosen[shares[chosen] > _FAINTEST_MODE], grid)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the runs say of local equations on one grid."""

    axes: tuple[GridAxis, ...]
    fields: int
    interval: float
    features: np.ndarray
    #: For each run, the R factor of the rows of all its windows, and of its early ones.
    r_factors: Sequence[np.ndarray]
    early_r_factors: Sequence[np.ndarray]

    @property
    def terms(self) -> list[Term]:
        """All that an equation may have."""
        sizes = self.fields, len(self.axes)
        return explicit_terms(*sizes) + diffusion_terms(*sizes)

    def residuals(self, schemes: Sequence[Scheme]) -> dict[Scheme, float]:
        """Return for each scheme the share of the rates that all the terms leave unexplained."""
        joint, residuals = joined(self.r_factors, self.features), {}
        for scheme in schemes:
            columns, rates = self._problem(joint, scheme)
            misses = r_factor_of([np.hstack([columns, rates])])[columns.shape[1] :, -self.fields :]
            sizes = np.linalg.norm(rates, axis=0)
            shares = np.linalg.norm(misses, axis=0) / np.where(sizes > 0, sizes, 1)
            residuals[scheme] = float(np.sqrt(np.mean(shares**2)))
        return residuals

    def fits(self, scheme: Scheme, folds: np.ndarray) -> list[tuple[tuple[Term, ...], np.ndarray]]:
        """Return terms with their coefficients ``(fit, feature, field, term)``, fewest first."""
        joints = [joined(some, self.features) for some in (self.r_factors, self.early_r_factors)]
        for fold in range(folds.max() + 1):
            rest = np.flatnonzero(folds != fold).tolist()
            joints.append(joined([self.r_factors[run] for run in rest], self.features[rest]))
        problems = [self._problem(joint, scheme) for joint in joints]
        columns, rates = problems[0]
        choices = zip(*(pruned(columns, rate, _GROWTHS) for rate in rates.T), strict=True)
        distinct = {tuple(map(tuple, choice)): choice for choice in choices}
        return [self._fitted(problems, choice) for choice in distinct.values()]

    def _fitted(
        self, problems: Sequence[tuple[np.ndarray, np.ndarray]], kept: Sequence[np.ndarray]
    ) -> tuple[tuple[Term, ...], np.ndarray]:
        terms = self.terms
        found = np.zeros((len(problems), self.fields, self.features.shape[1] * len(terms)))
        for (columns, rates), out in zip(problems, found, strict=True):
            for field, own in enumerate(kept):
                out[field, own] = least_squares(columns[:, own], rates[:, field])
        found = found.reshape(*found.shape[:2], -1, len(terms)).swapaxes(1, 2)
        used = np.flatnonzero(found.any(axis=(0, 1, 2)))
        return tuple(terms[i] for i in used), np.ascontiguousarray(found[..., used])

    def _problem(self, joint: np.ndarray, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of each feature's terms, and each field's rate."""
        fraction = 1 / scheme.steps if scheme.steps else 0
        weights = _rate_weights(fraction)
        when = np.concatenate([[1], fraction * weights * scheme.is_implicit])
        ends = np.cumsum(
            [len(explicit_terms(self.fields, len(self.axes))), weights.size * self.fields]
        )
        explicit, changes, curved = np.split(joint, ends, axis=2)
        diffusion = when @ curved.reshape(*joint.shape[:2], len(self.axes), WINDOW, self.fields)
        columns = np.concatenate([explicit, diffusion.reshape(*joint.shape[:2], -1)], axis=2)
        rates = weights @ changes[:, 0].reshape(len(joint), -1, self.fields) / self.interval
        return columns.reshape(len(joint), -1), rates


def _rate_weights(fraction: float) -> np.ndarray:
    """Return the weights of a window's differences in (w(s) − w(0)) / s, by Lagrange's formula."""
    others = [_OFFSETS[offset != _OFFSETS] for offset in _OFFSETS]
    products = [np.prod((fraction - o) / (j - o)) for j, o in zip(_OFFSETS, others, strict=True)]
    return np.array(products) / _OFFSETS
