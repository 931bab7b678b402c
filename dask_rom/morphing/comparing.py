"""Which nodes tell one shape from another, and whether two sets of nodes are the same nodes."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dask_rom.formats.mesh import cells_of
from dask_rom.morphing.boundary import parts_of
from dask_rom.morphing.datasets import domain_of
from dask_rom.morphing.domain import axes_of
from dask_rom.parameters.shapes import ShapeSample
from dask_rom.tensor.indexing import spread

#: So many nodes show any detail that a few hundred runs could teach.
_SAMPLED_NODES = 4096
#: This many points, of this many runs, tell whether a cloud's points correspond.
_SURVEYED_POINTS = 1000
_SURVEYED_RUNS = 4
#: In a deformed cloud, most neighbours are no further apart than this many spacings.
_STRETCH = 3


def sample_of_boundary(reference: xr.Dataset) -> ShapeSample:
    """Sample a reference's boundary, which the rest follows. Each part counts by its own size."""
    domain = domain_of(reference)
    parts = parts_of(domain, axes_of(domain.positions), ())
    picks = [
        part.numbers[_some(len(part.numbers), _SAMPLED_NODES // len(parts) + 1)] for part in parts
    ]
    weights = [
        np.full(len(own), 1 / (part.radius * np.sqrt(len(own) * len(parts))))
        for part, own in zip(parts, picks, strict=True)
    ]
    order = np.argsort(nodes := np.concatenate(picks))
    return ShapeSample(len(domain.positions), nodes[order], np.concatenate(weights)[order])


def sample_of_nodes(positions: np.ndarray) -> ShapeSample:
    """Sample a mesh whose nodes may all move as they like."""
    nodes = _some(len(positions), _SAMPLED_NODES)
    size = np.linalg.norm(positions[nodes] - positions[nodes].mean(axis=0)) or 1.0
    return ShapeSample(len(positions), nodes, np.full(len(nodes), 1 / size))


def _some(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def is_drawn_anew(
    coordinates: xr.Dataset, count: int, positions: Callable[[int], np.ndarray]
) -> bool:
    """Return whether these states of a moving mesh are clouds whose neighbours do not stay so."""
    cells = cells_of(coordinates)
    if count < 2 or (cells and not np.isin(cells.types, (1, 2)).all()):  # VTK's vertices
        return False
    first, *others = map(positions, spread(count, _SURVEYED_RUNS))
    if len(first) < 2 or not np.isfinite([first, *others]).all():
        return False
    some = spread(len(first), _SURVEYED_POINTS)
    neighbours = KDTree(first).query(first[some], [2])[1][:, 0]
    stay = [
        np.linalg.norm(one[neighbours] - one[some], axis=1)
        <= _STRETCH * KDTree(one).query(one[some], [2])[0][:, 0]
        for one in others
    ]
    return bool(np.mean(stay, axis=1).min() < 0.5)


def doubt_of_cloud(
    coordinates: xr.Dataset, runs: int, positions: Callable[[int], np.ndarray]
) -> str | None:
    """Say so if each run of a moving mesh is another cloud."""
    if not is_drawn_anew(coordinates, runs, positions):
        return None
    return (
        "The runs' points do not correspond: neighbours in one run lie far apart in another. So "
        "this is no moving mesh, and no number of runs gives a good model of it. Ingest the runs "
        "with --morph (morph=True) instead."
    )
