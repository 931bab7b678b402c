"""The public decompositions: arguments checked, data scaled, and a route chosen."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import get_args

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES, Memory
from dask_rom.compression.tiles.long_mode import as_columns, shorten
from dask_rom.compression.tiles.tiling import LONG_AXIS, SMALL_BYTES
from dask_rom.errors import InputError, TooLargeError, unknown
from dask_rom.tensor.matrices import Array, energy_of
from dask_rom.tensor.pieces import compress_block, merge, merge_grid, shrink
from dask_rom.tensor.scaling import common_exponent, rescale, shift
from dask_rom.tensor.svd import Kernel
from dask_rom.tensor.truncate import at_ranks, truncate, within_budget
from dask_rom.tensor.tucker import Tucker, mode_product

#: Below this, rounding in float64 could break the guarantee.
SMALLEST_TOL = 1e-13
#: The part of a tolerance that may be spent; the rest is left for rounding.
SPENDABLE = 0.98
#: A long mode at a given rank keeps twice that and this many more vectors until the last step.
_SPARE_RANK = 10


def sthosvd(
    array: Array,
    *,
    tol: float | None = None,
    ranks: int | Sequence[int] | None = None,
    order: Sequence[int] | None = None,
    svd: Kernel = "auto",
    seed: int = 0,
) -> Tucker:
    """Compute the sequentially truncated higher-order SVD.

    Each mode is truncated before the next is decomposed, so the work shrinks as it goes.

    Parameters
    ----------
    array : numpy.ndarray or dask.array.Array
        Real and finite, of any order and chunking. The work is done in float64.
    tol : float, optional
        Guarantees ``norm(array - result) <= tol * norm(array)`` in the Frobenius norm.
    ranks : int or sequence of int, optional
        The core's shape. Give either this or `tol`.
    order : sequence of int, optional
        The order of the modes; by default first to last.
    svd : {"auto", "tsqr", "randomized", "gram"}
        The kind of SVD. "gram" turns to QR where `tol` asks for more than it resolves. With
        "auto" and `tol`, a dask array above 128 MiB is read just once; its singular values are
        then exact to within ``tol * norm(array)``. A long mode, such as a mesh's, is then taken
        first and in tiles, which wait in dask's temporary directory.
    seed : int
        Seeds the random sketches.

    Returns
    -------
    Tucker
        With ``core``, ``factors`` and ``singular_values`` as NumPy arrays. A factor from tiles
        that exceeds 200 MB is a `numpy.memmap` of a temporary file.

    See Also
    --------
    hosvd : Decomposes every mode of the original array.

    Examples
    --------
    >>> import dask_rom, numpy as np
    >>> t, x, y = np.ogrid[0:1:20j, 0:1:30j, 0:1:40j]
    >>> dask_rom.sthosvd(np.sin(t + x) * np.exp(y), tol=1e-8)
    Tucker(shape=(20, 30, 40), ranks=(2, 2, 1))
    """
    return _decompose(array, tol, ranks, order, svd, seed, sequential=True)


def hosvd(
    array: Array,
    *,
    tol: float | None = None,
    ranks: int | Sequence[int] | None = None,
    svd: Kernel = "auto",
    seed: int = 0,
) -> Tucker:
    """Compute the truncated higher-order SVD (T-HOSVD).

    Each factor holds the leading left singular vectors of that mode's unfolding of `array`.

    Parameters
    ----------
    array, tol, ranks, svd, seed
        As for `sthosvd`. A dask array is read at least once per mode.

    Returns
    -------
    Tucker
        With ``core``, ``factors`` and ``singular_values``, all in memory.

    Examples
    --------
    >>> import dask_rom, numpy as np
    >>> t, x, y = np.ogrid[0:1:20j, 0:1:30j, 0:1:40j]
    >>> dask_rom.hosvd(np.exp(t * x * y), ranks=3).core.shape
    (3, 3, 3)
    """
    return _decompose(array, tol, ranks, None, svd, seed, sequential=False)


def check_tolerance(tol: object) -> float:
    """Return a relative tolerance that can be kept, or raise."""
    if not isinstance(tol, Real) or not SMALLEST_TOL <= float(tol) < 1:
        raise InputError(f"tol must be at least {SMALLEST_TOL} and below 1, not {tol!r}.")
    return float(tol)


def check_real(dtype: np.dtype, what: str) -> None:
    """Raise unless values of this type can be taken as real numbers."""
    if dtype.kind == "c":
        raise InputError(f"{what} is complex. Give its real and imaginary parts separately.")
    if dtype.kind not in "fiub":
        raise InputError(f"{what} has type {dtype}, which is not numeric.")


def scaled(array: Array) -> tuple[Array, float, int]:
    """Return `rescale` of an array in memory or, in one pass, of a dask array."""
    if isinstance(array, np.ndarray):
        return rescale(array, (0,) * array.ndim)
    graph = TaskGraph("Measuring")
    blocks = graph.compute(list(graph.map_blocks(_measure, array).flat))
    exponent = common_exponent(blocks)
    energy = sum(math.ldexp(part, 2 * (own - exponent)) for part, own in blocks)
    return shift(array.astype(np.float64), -exponent), energy, exponent


def _measure(block: np.ndarray, start: tuple[int, ...]) -> tuple[float, int]:
    return rescale(block, start)[1:]


def _decompose(
    array: Array,
    tol: float | None,
    ranks: int | Sequence[int] | None,
    order: Sequence[int] | None,
    svd: Kernel,
    seed: int,
    *,
    sequential: bool,
) -> Tucker:
    array = _checked_array(array)
    modes = list(range(array.ndim))
    order = modes if order is None else list(order)
    if sorted(order) != modes:
        raise InputError(f"order must list each of the modes {modes} once, not {order}.")
    if svd not in get_args(Kernel):
        raise unknown("svd kernel", svd, get_args(Kernel))
    if (tol is None) == (ranks is None):
        raise InputError("Give either tol or ranks.")
    is_large = isinstance(array, da.Array) and array.nbytes > 4 * LARGEST_BLOCK_BYTES
    is_read_once = sequential and svd == "auto" and is_large
    if ranks is not None:
        ranks = _checked_ranks(ranks, array.shape)
        has_long_factor = 8 * max(np.multiply(array.shape, ranks)) > SMALL_BYTES
        if is_read_once and has_long_factor and (found := _in_tiles(array, None, ranks, order)):
            return found
        rule = at_ranks(ranks)
        array, energy, exponent = scaled(array)
    else:
        tol = SPENDABLE * check_tolerance(tol)
        if is_read_once:
            return _read_once(array, tol, order)
        array, energy, exponent = scaled(array)
        rule = within_budget(tol**2 * energy)
    core, splits = truncate(
        array, energy, rule, order, sequential=sequential, kernel=svd, seed=seed
    )
    factors, values = [splits[m].basis for m in modes], [splits[m].values for m in modes]
    return _finish(np.asarray(core), factors, values, exponent)


def _read_once(array: da.Array, tol: float, order: list[int]) -> Tucker:
    """Go by tiles if one mode is longer than all the others together, or proves too long."""
    longest = max(array.shape)
    if longest**2 > array.size and (found := _in_tiles(array, tol, None, order)):
        return found
    try:
        return _in_one_pass(array, tol, order)
    except TooLargeError:
        if longest**2 <= array.size and (found := _in_tiles(array, tol, None, order)):
            return found
        raise


def _in_tiles(
    array: da.Array, tol: float | None, ranks: list[int] | None, order: list[int]
) -> Tucker | None:
    """Take out the longest mode in tiles, and decompose the rest here, if that can be done."""
    mode = int(np.argmax(array.shape))
    if array.shape[mode] <= LONG_AXIS or array.size == array.shape[mode]:
        return None
    highest = None if ranks is None else 2 * ranks[mode] + _SPARE_RANK
    short = shorten(array, mode, tol or SMALLEST_TOL, highest)
    if short is None or not short.norm or (ranks and short.factor.rank < ranks[mode]):
        return None
    allowance = max((tol or 0) * short.norm - short.error, 0)
    rule = at_ranks(ranks) if ranks else within_budget(allowance**2)
    core, splits = truncate(short.core, energy_of(short.core), rule, order)
    factors, values = zip(
        *((splits[m].basis, splits[m].values) for m in range(core.ndim)), strict=True
    )
    small = _finish(core, list(factors), list(values), short.exponent)
    columns, r = as_columns(short.factor, small.factors[mode])
    factors = (*small.factors[:mode], columns, *small.factors[mode + 1 :])
    return Tucker(mode_product(small.core, r, mode), factors, small.singular_values)


def _in_one_pass(array: da.Array, tol: float, order: list[int]) -> Tucker:
    graph, memory = TaskGraph("Compressing"), Memory.of_workers()
    root = merge_grid(
        graph.map_blocks(compress_block, array, tol),
        int(array.chunksize[0]),
        lambda group, axis, share: graph.add(merge, group, axis, tol, share, memory),
    )
    [piece] = graph.compute([root])
    piece, values = shrink(piece, tol * piece.norm - piece.error, order)
    return _finish(piece.core, list(piece.factors), values, piece.exponent)


def _finish(
    core: np.ndarray, factors: list[np.ndarray], values: list[np.ndarray], exponent: int
) -> Tucker:
    """Undo the scaling, and make each vector's largest entry positive."""
    if math.frexp(max(mode[0] for mode in values))[1] + exponent > np.finfo(float).maxexp:
        raise InputError("The array's norm exceeds the range of float64. Scale it down.")
    for mode, factor in enumerate(factors):
        signs = np.sign(factor[np.abs(factor).argmax(axis=0), np.arange(factor.shape[1])])
        factors[mode] = factor * signs
        core = core * signs.reshape(-1, *[1] * (core.ndim - mode - 1))
    core = np.ascontiguousarray(shift(core, exponent))
    return Tucker(core, tuple(factors), tuple(shift(mode, exponent) for mode in values))


def _checked_array(array: Array) -> Array:
    if hasattr(array, "dims"):
        array = array.data
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(np.result_type(array, float)), np.nan)
    if not isinstance(array, da.Array):
        array = np.asarray(array)
    check_real(array.dtype, "The array")
    if any(math.isnan(length) for length in array.shape):
        raise InputError("The array's chunk sizes are unknown. Call compute_chunk_sizes() first.")
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"Cannot decompose an array of shape {array.shape}.")
    if isinstance(array, da.Array):
        return array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
    return array


def _checked_ranks(ranks: int | Sequence[int], shape: tuple[int, ...]) -> list[int]:
    listed = np.atleast_1d(np.array(ranks, object)).tolist() * (1 if np.ndim(ranks) else len(shape))
    if len(listed) != len(shape) or not all(isinstance(rank, Integral) for rank in listed):
        raise InputError(f"ranks must be one whole number, or {len(shape)} of them, not {ranks!r}.")
    for mode, (rank, length) in enumerate(zip(listed, shape, strict=True)):
        if not 1 <= rank <= length:
            raise InputError(f"Mode {mode} has length {length}, so its rank cannot be {rank}.")
    return [int(rank) for rank in listed]
