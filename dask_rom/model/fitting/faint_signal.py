"""Compressing more tightly than `tol`, where the runs differ only faintly.

`tol` is relative to a run's whole norm, so at 1e-4 it may take most of 101325 ± 40 Pa. A field
whose runs differ by the relative spread s is *faint* if compression takes more than √tol · s:
by default, a hundredth of what varies. It is then compressed to tol · s, as it would have been
without its background, but never so tightly that its noise is kept.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dask_rom.compression.compressed_field import CompressedField, relative_spread
from dask_rom.compression.decompose import SMALLEST_TOL
from dask_rom.errors import warn
from dask_rom.model.fitting.auto_tol import above_noise, sample_of_runs
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.source import Source

T = TypeVar("T")

#: Runs that differ by less are the same but for rounding.
_ROUNDING = 1e-14
#: A second pass must at least halve the tolerance.
_WORTH_A_PASS = 2


def is_faint(compressed: CompressedField, tol: float) -> bool:
    """Return whether compression may have taken too much of the runs' differences."""
    lost = compressed.errors.mean()
    return len(compressed.errors) > 1 and lost > max(math.sqrt(tol) * compressed.spread, _ROUNDING)


def tol_from_sample(
    compressed: CompressedField, tol: float, layout: Layout, source: Source, dtype: np.dtype
) -> float:
    """Return the tolerance for a faint field. Only the data can tell what has been lost."""
    sample = sample_of_runs(compressed.field, layout, source)
    spread = max(relative_spread(sample), compressed.spread)  # a sample may miss a small spot
    precision = float(np.finfo(dtype).eps) if dtype.kind == "f" else 0
    if compressed.field.is_logarithmic:  # whose rounding is absolute
        precision /= max(1, np.abs(sample).max())
    return _tighter(tol, spread, max(precision, next(above_noise(sample), 0)))


def tol_without_sample(compressed: CompressedField, tol: float) -> float:
    """Return the tolerance for a faint field that has no noise, and cannot be looked at again."""
    return _tighter(tol, compressed.spread, 0)


def tried(tol: float, compress: Callable[[], T]) -> T | None:
    """Compress at the tighter tolerance; or warn that it cannot be done, and return None."""
    found = attempt(f"tol={tol:g}", compress)
    if not isinstance(found, Failure):
        return found
    warn(
        "The runs differ so faintly that compression takes much of what varies. They need "
        f"tol={tol:g}, but that failed: {found.reason}"
    )
    return None


def _tighter(tol: float, spread: float, noise: float) -> float:
    if spread < _ROUNDING:
        return tol
    # A power of ten, so that adding a few runs seldom outdates the checkpoint.
    tighter = max(10.0 ** round(math.log10(tol * spread)), noise, SMALLEST_TOL)
    if math.sqrt(tol) * spread < SMALLEST_TOL:
        warn(
            f"The runs differ by only {spread:.0e} of their size, which is too near to rounding "
            "for compression to keep. Subtract their background."
        )
    return tighter if _WORTH_A_PASS * tighter <= tol else tol
