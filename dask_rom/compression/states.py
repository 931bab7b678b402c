"""A field's runs as short vectors at each time, for methods that follow their motion."""

from dataclasses import dataclass

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.tensor.matrices import energy_of
from dask_rom.tensor.svd import Limit, truncated_svd

#: This many values of a field are kept (80 MB).
_MOST_VALUES = 10**7


@dataclass(frozen=True, eq=False)
class RunStates:
    """The encoded runs of a field whose time has its own factor, in few orthonormal directions."""

    #: As ``(run, time, direction)``.
    states: np.ndarray
    #: As ``(direction, *space ranks)``.
    directions: np.ndarray
    #: The relative error that leaving out the other directions gives each run.
    lost: np.ndarray

    @classmethod
    def of(cls, compressed: CompressedField, times: np.ndarray | None = None) -> "RunStates":
        """Return the states at the saved times, or where the time factor has the rows `times`."""
        core, runs = compressed.core, compressed.coefficients
        times = compressed.factors[0] if times is None else times
        sizes, flat = np.linalg.norm(runs, axis=0), core.reshape(np.prod(core.shape[:2]), -1)
        weighted = np.repeat(sizes, core.shape[1])[:, None] * flat
        energy = energy_of(weighted)
        found = truncated_svd(weighted, energy, Limit(energy * compressed.errors.mean() ** 2))
        count = max(1, min(found.rank, _MOST_VALUES // (len(runs) * len(times))))
        directions = np.linalg.qr(weighted.T @ found.basis[:, :count]).Q
        cores = np.tensordot(runs, (flat @ directions).reshape(*core.shape[:2], -1), 1)
        energies = np.vecdot(runs, runs)
        kept = np.square(cores).sum(axis=(1, 2)) / np.where(energies > 0, energies, 1)
        lost = np.sqrt((1 - kept).clip(0)) * (energies > 0)
        return cls(times @ cores, directions.T.reshape(-1, *core.shape[2:]), lost)
