"""NaN masks: the cells, such as land or a solid body, that never have a value."""

from collections.abc import Sequence

import numpy as np

from dask_rom.errors import InputError
from dask_rom.snapshots.layout import FieldLayout

#: True where a snapshot is NaN; None if it is nowhere.
Mask = np.ndarray | None

_RULE = (
    "NaN is allowed only as a fixed mask, the same at every time of every run. If a body moves, "
    "fill its cells with a value. "
    "(A chunk that is missing from a Zarr store also reads as NaN.)"
)


def mask_of(block: np.ndarray) -> Mask:
    """Return where the first snapshot of a block ``(time, *space)`` has no value."""
    mask = np.ma.filled(np.isnan(block[:1]), True)[0, ...]
    return mask if mask.any() else None


def zero_masked(
    block: np.ndarray, start: Sequence[int], field: FieldLayout, run: str
) -> tuple[np.ndarray, Mask]:
    """Return a block ``(time, *space)`` as float64 with its mask set to zero, and the mask.

    The mask is the first snapshot's. A bad value elsewhere stays, for the norm to reveal.
    """
    block = np.ma.filled(np.asanyarray(block, np.float64), np.nan)
    if (mask := mask_of(block)) is not None:
        present = mask & ~np.isnan(block)
        if present.any():
            step, *cell = np.add(np.unravel_index(present.argmax(), block.shape), start)
            raise _moved(field, run, [start[0], *cell], f"time index {step}")
        block = np.where(mask, 0.0, block)
    return block, mask


def region(start: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the slices that a block covers."""
    return tuple(slice(first, first + n) for first, n in zip(start, shape, strict=True))


def _first_difference(one: Mask, other: Mask) -> tuple[list[int], bool] | None:
    """Return a cell where two masks differ, and whether it is `one` that is NaN there."""
    if one is None and other is None:
        return None
    left, right = np.broadcast_arrays(*(False if mask is None else mask for mask in (one, other)))
    if np.array_equal(left, right):
        return None
    cell = np.unravel_index((left != right).argmax(), left.shape)
    return [int(i) for i in cell], bool(left[cell])


def _moved(field: FieldLayout, run: str, index: Sequence[int], elsewhere: str) -> InputError:
    """Return the error for a cell that is NaN at `index` of `run`, but not `elsewhere`."""
    return InputError(
        f"{field.name!r} of {run} is NaN at {field.place(index)}, but that cell has a value in "
        f"{elsewhere}. {_RULE}"
        + " Values outside its valid_range count as NaN."
        * any(str(name).startswith("valid_") for name in field.attrs)
    )


def not_finite(field: FieldLayout, run: str, index: Sequence[int], value: float) -> InputError:
    """Return the error for a bad value outside the mask."""
    rule = _RULE if np.isnan(value) else "The run may have diverged; leave it out."
    return InputError(f"{field.name!r} of {run} is {value} at {field.place(index)}. {rule}")


def check_unmoved(
    field: FieldLayout, run: str, one: tuple[Mask, Sequence[int]], other: tuple[Mask, Sequence[int]]
) -> None:
    """Raise unless a region has the same mask at two times, each given as ``(mask, start)``."""
    if difference := _first_difference(one[0], other[0]):
        cell, one_is_nan = difference
        lacking, having = (one[1], other[1]) if one_is_nan else (other[1], one[1])
        raise _moved(field, run, np.add(lacking, [0, *cell]).tolist(), f"time index {having[0]}")


def check_runs_agree(field: FieldLayout, masks: Sequence[Mask], runs: Sequence[str]) -> None:
    """Raise unless the runs have one mask, and it leaves some cell."""
    for mask, run in zip(masks[1:], runs[1:], strict=True):
        if difference := _first_difference(masks[0], mask):
            cell, first_is_nan = difference
            lacking, having = (runs[0], run) if first_is_nan else (run, runs[0])
            raise _moved(field, lacking, [0, *cell], having)
    if masks[0] is not None and masks[0].all():
        raise InputError(f"{field.name!r} of {runs[0]} is NaN everywhere.")


def check_values(
    block: np.ndarray,
    start: Sequence[int],
    field: FieldLayout,
    run: str,
    expected: Mask,
    reference: str,
) -> np.ndarray:
    """Raise unless a block has the mask `expected` from a `reference`, and is otherwise finite.

    Returns the block as `zero_masked` does.
    """
    prepared, mask = zero_masked(block, start, field, run)
    if difference := _first_difference(mask, expected):
        cell, is_nan_here = difference
        if is_nan_here:
            raise _moved(field, run, np.add(start, [0, *cell]).tolist(), reference)
        here = f"{run} at time index {start[0]}"
        raise _moved(field, reference, np.add([0, *start[1:]], [0, *cell]).tolist(), here)
    if not (finite := np.isfinite(prepared)).all():
        index = np.unravel_index(finite.argmin(), prepared.shape)
        raise not_finite(field, run, np.add(start, index).tolist(), float(prepared[index]))
    return prepared
