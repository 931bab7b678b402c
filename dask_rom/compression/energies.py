"""Squared norms of encoded runs, from their coefficients alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.snapshots.coefficients import Paths
from dask_rom.tensor.tucker import multiply


def snapshot_energies(compressed: CompressedField, coefficients: np.ndarray) -> np.ndarray:
    """Return the energy of each snapshot of the run that each row stands for."""
    core, long = compressed.core, compressed.long_factor
    if long is None or compressed.factors:
        times, energies = compressed.factors[0], []
        for row in coefficients:
            rows = (row @ core.reshape(len(core), -1)).reshape(core.shape[1], -1)
            energies.append(((times @ (rows @ rows.T)) * times).sum(axis=1).clip(0))
        return np.array(energies)
    weights, totals = coefficients @ core, np.zeros((len(coefficients), long.cells[0]))
    if long.cells[0] == 1:
        return np.vecdot(weights, weights)[:, None]
    for (steps, *_), tile in long.tiles():  # time is in the long basis
        snapshots = tile.reshape(*tile.shape[:2], -1).swapaxes(0, 1)
        for step, snapshot in enumerate(snapshots, steps.start):
            totals[:, step] += np.vecdot(weights @ (snapshot @ snapshot.T), weights).clip(0)
    return totals


def miss_energies(
    compressed: CompressedField,
    ours: np.ndarray | Paths,
    theirs: np.ndarray | Paths,
    times: Any = slice(None),
) -> np.ndarray:
    """Return the energy of the difference between two sets of predictions, at these saved times."""
    if isinstance(ours, np.ndarray) and isinstance(theirs, np.ndarray):
        return snapshot_energies(compressed, ours - theirs)[:, times]
    compressed, energies = with_slim_core(compressed), []
    for row in (slice(i, i + 1) for i in range(len(ours))):
        [miss] = compressed.states(ours[row], times) - compressed.states(theirs[row], times)
        energies.append(np.square(miss).reshape(len(miss), -1).sum(axis=1))
    return np.array(energies)


def with_slim_core(compressed: CompressedField) -> CompressedField:
    """Return the field with a smaller core, whose `states` have the same distances."""
    flat = compressed.core.reshape(np.prod(compressed.core.shape[:2]), -1)
    if flat.shape[1] <= len(flat):
        return compressed
    slim = np.asarray(np.linalg.qr(flat.T, mode="r")).T
    return replace(compressed, core=slim.reshape(*compressed.core.shape[:2], -1))


def mean_energies(compressed: CompressedField) -> np.ndarray:
    """Return the energy of each run's spatial means, as the projection on a uniform field."""
    core, long = compressed.core, compressed.long_factor
    uniform = compressed.encoding.uniform([slice(0, n) for n in compressed.field.tensor_shape[1:]])
    uniform = np.asarray(uniform / np.linalg.norm(uniform))
    if long is None:
        direction = multiply(uniform, [factor.T for factor in compressed.factors[1:]])
        means = core.reshape(*core.shape[:2], -1) @ direction.ravel()
    else:
        leading = len(long.cells) - uniform.ndim  # 1 if time is in the long basis
        direction = np.zeros((long.rank, *long.cells[:leading]))
        for box, tile in long.tiles():
            part = np.tensordot(tile, uniform[box[leading:]], uniform.ndim)
            direction[(slice(None), *box[:leading])] += part
        means = core @ direction
    return np.square(compressed.coefficients @ means).sum(axis=1)
