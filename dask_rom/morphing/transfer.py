"""Carrying fields from one mesh to other places, to second order and without overshoot.

At a place x with the barycentric weights λᵢ, a field on the nodes is taken as

    Σ λᵢ (fᵢ + ½ gᵢ · (x − xᵢ)),

which is exact for a quadratic if the gradients gᵢ are (Xuli, *Journal of Approximation Theory* 124,
2003). A field on the cells is f + g · (x − centre), as in a finite-volume method. The gradients are
least-squares fits to the neighbours. No result leaves the range of the values around it, so a
shock gets no wiggles and a density stays positive.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from dask_rom.morphing.domain import Domain, axes_of
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.simplices import batches, incidence, neighbours

#: On a surface, a direction in which the neighbours have less than this share of their spread is
#: its normal, along which the field has no gradient.
_NORMAL_SHARE = 0.02
#: In a solid, only rounding hides a direction.
_ROUNDING = 1e-12


class Transfer:
    """Takes values on a domain's nodes, or on its cells, to some points."""

    def __init__(self, source: Domain, points: np.ndarray, *, on_cells: bool) -> None:
        axes, self._source = axes_of(source.positions), source
        self._on_cells = on_cells and not source.is_cloud
        middle = source.positions[:, axes].mean(axis=0)
        locator = Locator(source.positions[:, axes] - middle, source.simplices)
        points = points[:, axes] - middle
        found = locator.locate(points)
        self._corners = source.simplices[found.simplices]
        if self._on_cells:
            self._places, self._share = source.centres[:, axes] - middle, 1.0
            self._anchors = source.owners[found.simplices, None]
            self._weights = np.ones((len(points), 1))
        else:
            self._places, self._share = locator.nodes, 0.5
            self._anchors, self._weights = self._corners, found.weights
            points = locator.places(found)
        del locator, found
        self._levers = self._levers_to(points, is_solid=source.dimension == len(axes))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the values at the points. The first axis is that of the nodes or cells."""
        columns = [self._carry(one.astype(float)) for one in values.reshape(len(values), -1).T]
        return np.stack(columns, axis=1).reshape(-1, *values.shape[1:])

    def _carry(self, values: np.ndarray) -> np.ndarray:
        plain = np.vecdot(self._weights, values[self._anchors])
        changes = sum(
            np.vecdot(lever, moment[self._anchors])
            for lever, moment in zip(self._levers, self._moments_of(values), strict=True)
        )
        return np.clip(plain + changes, self._limit(values, np.fmin), self._limit(values, np.fmax))

    def _limit(self, values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
        if self._on_cells:  # of the cells round each node
            rings = self._rings
            ends = rings.indptr[:-1].clip(max=rings.nnz)
            values = extreme.reduceat(np.append(values[rings.indices], np.nan), ends)
        return extreme.reduce(values[self._corners], axis=1)

    def _levers_to(self, points: np.ndarray, *, is_solid: bool) -> np.ndarray:
        """Return ``(axis, point, anchor)``, which turns `_moments_of` into a point's change."""
        size = self._places.shape[1]
        normal = np.empty((len(self._places), size, size))
        for axis, column in enumerate(self._places.T):
            normal[:, axis] = np.transpose(self._moments_of(column))
        for part in batches(len(normal)):
            cutoff = _ROUNDING if is_solid else _NORMAL_SHARE
            normal[part] = np.linalg.pinv(normal[part], hermitian=True, rtol=cutoff)
        levers = np.empty((size, *self._anchors.shape), np.float32)  # ample for a correction
        for part in batches(len(points)):
            anchors = self._anchors[part]
            offsets = (points[part, None] - self._places[anchors]) * self._weights[part, :, None]
            levers[:, part] = self._share * np.einsum("pcab,pcb->apc", normal[anchors], offsets)
        return levers

    def _moments_of(self, values: np.ndarray) -> list[np.ndarray]:
        """Return for each axis Σ (xⱼ − xᵢ)(fⱼ − fᵢ), over the neighbours j of each i."""
        counts, of_places = self._sums_of_places
        summed = self._summed(values) - counts * values
        return [
            self._summed(x * values) - values * own - x * summed
            for x, own in zip(self._places.T, of_places, strict=True)
        ]

    @cached_property
    def _sums_of_places(self) -> tuple[np.ndarray, list[np.ndarray]]:
        return self._summed(np.ones(len(self._places))), list(map(self._summed, self._places.T))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Sum over the nodes that share a simplex, or over the cells that share a node."""
        if self._on_cells:
            return self._rings.T @ (self._rings @ values)
        return self._neighbours @ values

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        return neighbours(self._source.simplices, len(self._places))

    @cached_property
    def _rings(self) -> sparse.csr_array:
        """The cells round each node."""
        source = self._source
        owners = incidence(source.owners[:, None], len(self._places))
        return incidence(source.simplices, len(source.positions)).T.tocsr() @ owners
