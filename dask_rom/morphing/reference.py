"""Choosing the mesh that is bent onto all the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dask_rom.morphing.boundary import parts_of
from dask_rom.morphing.domain import Domain, axes_of
from dask_rom.morphing.pairing import matrix_root, topology

#: A coarser reference would blur every run, so it needs this share of the usual number of nodes.
_FINE_ENOUGH = 0.8
#: Shapes are as central as the best if their mean distances are within this share of the size.
_SAME_SHAPE = 0.005


@dataclass(frozen=True, eq=False)
class Sketch:
    """The little of a mesh by which it is compared with the others."""

    topology: str
    corners: int
    nodes: int
    #: The centre and the half-axes of its largest part, and their means over the others.
    moments: np.ndarray
    radius: float

    @classmethod
    def of(cls, domain: Domain) -> "Sketch":
        """Measure a mesh."""
        axes = axes_of(domain.positions)
        parts = sorted(parts_of(domain, axes, ()), key=lambda part: -part.radius)
        moments = np.zeros((len(parts), 4, 3))
        for row, (mean, covariance) in zip(moments, (p.moments for p in parts), strict=True):
            row[np.ix_(np.append(0, 1 + axes), axes)] = [mean, *matrix_root(covariance)]
        kind = topology(parts, is_solid=domain.dimension == len(axes), is_rough=domain.is_cloud)
        return cls(
            kind,
            0 if domain.is_cloud else sum(len(part.corners) for part in parts),
            len(domain.positions),
            np.append(moments[0], moments[1:].sum(axis=0) / max(1, len(parts) - 1)),
            parts[0].radius,
        )


def most_central(sketches: Sequence[Sketch]) -> int:
    """Return the mesh that is nearest to all, among those that are usual and fine enough."""
    usual = list(range(len(sketches)))
    for trait in ("topology", "corners"):
        [(value, count)] = Counter(getattr(sketches[i], trait) for i in usual).most_common(1)
        if trait == "topology" or 2 * count > len(usual):  # a rough surface's corners are chance
            usual = [i for i in usual if getattr(sketches[i], trait) == value]
    moments, nodes = (
        np.array([getattr(sketches[i], n) for i in usual]) for n in ("moments", "nodes")
    )
    distances = cdist(moments, moments).mean(axis=1)
    distances[nodes < _FINE_ENOUGH * np.median(nodes)] = np.inf
    is_central = distances <= distances.min() + _SAME_SHAPE * sketches[usual[0]].radius
    return usual[int(np.argmax(nodes * is_central))]
