import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_rom import DaskRomError, hosvd, sthosvd
from tests.support import travelling_waves

KERNELS = ["auto", "tsqr", "randomized", "gram"]


def decaying(shape, rate=0.3, seed=0):
    """A sum of rank-1 terms whose sizes fall geometrically."""
    rng = np.random.default_rng(seed)
    total = np.zeros(shape)
    for k in range(30):
        term = np.array(rate**k)
        for length in shape:
            term = np.multiply.outer(term, rng.standard_normal(length))
        total += term
    return total


def relative_error(tucker, array):
    scale = np.abs(array).max()
    return np.linalg.norm(tucker.to_array() / scale - array / scale) / np.linalg.norm(array / scale)


def assert_orthonormal(tucker):
    for factor in tucker.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)


@pytest.fixture(autouse=True)
def single_threaded():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.mark.parametrize("svd", KERNELS)
@pytest.mark.parametrize("chunks", [None, (7, 30, 20), (25, 11, 9)])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-12])
@pytest.mark.parametrize("decompose", [sthosvd, hosvd])
def test_every_kernel_keeps_the_tolerance_at_a_sensible_rank(decompose, tol, chunks, svd):
    array = decaying((70, 30, 20), rate=0.15)
    tucker = decompose(da.from_array(array, chunks) if chunks else array, tol=tol, svd=svd)
    assert relative_error(tucker, array) <= tol
    assert max(tucker.ranks) <= np.log(tol) / np.log(0.15) + 3
    assert_orthonormal(tucker)


@pytest.mark.parametrize("svd", KERNELS)
@pytest.mark.parametrize("chunks", [None, (50, 4, 3)])
def test_hosvd_matches_numpy_on_each_unfolding(svd, chunks):
    array = decaying((120, 9, 8))
    tucker = hosvd(da.from_array(array, chunks) if chunks else array, ranks=(5, 4, 3), svd=svd)
    for mode, rank in enumerate(tucker.ranks):
        vectors, values, _ = np.linalg.svd(
            np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)
        )
        np.testing.assert_allclose(tucker.singular_values[mode][:rank], values[:rank], rtol=1e-8)
        overlap = np.abs(vectors[:, :rank].T @ tucker.factors[mode])
        np.testing.assert_allclose(overlap, np.eye(rank), atol=1e-7)


def test_sthosvd_follows_the_given_order():
    array = np.random.default_rng(0).standard_normal((6, 7, 8))
    tucker = sthosvd(array, ranks=3, order=(2, 0, 1))
    vectors, first, _ = np.linalg.svd(array.reshape(-1, 8).T)
    second = np.linalg.svd((array @ vectors[:, :3]).reshape(6, -1), compute_uv=False)
    np.testing.assert_allclose(tucker.singular_values[2], first)
    np.testing.assert_allclose(tucker.singular_values[0], second)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=4),
    svd=st.sampled_from(KERNELS),
    exponent=st.integers(-12, -1),
    scale=st.sampled_from([1e-300, 1.0, 1e300]),
    data=st.data(),
)
def test_any_shape_chunking_and_scale_keeps_the_tolerance(shape, svd, exponent, scale, data):
    array = decaying(shape) * scale
    chunks = [data.draw(st.integers((length + 1) // 2, length)) for length in shape]
    source = data.draw(st.sampled_from([array, da.from_array(array, chunks)]))
    tucker = sthosvd(source, tol=10.0**exponent, svd=svd)
    assert relative_error(tucker, array) <= 10.0**exponent
    assert_orthonormal(tucker)


@pytest.mark.parametrize("svd", KERNELS)
@pytest.mark.parametrize("limit", [{"tol": 1e-8}, {"ranks": (5, 2, 2)}])
@pytest.mark.parametrize("value", [0.0, 3.0])
@pytest.mark.parametrize("wrap", [np.asarray, lambda array: da.from_array(array, 4)])
def test_zero_and_rank_one_tensors(wrap, value, limit, svd):
    array = np.full((9, 2, 2), value, "float32")
    tucker = sthosvd(wrap(array), svd=svd, **limit)
    assert tucker.ranks == limit.get("ranks", (1, 1, 1))
    np.testing.assert_allclose(tucker.to_array(), array, atol=1e-13)
    assert_orthonormal(tucker)


def test_a_feature_in_one_column_is_not_missed_by_sampling():
    array = np.outer(np.linspace(1, 2, 200), np.ones(5000))
    array[17, 4321] += 1
    assert relative_error(sthosvd(array, tol=1e-5), array) <= 1e-5


@pytest.mark.parametrize("svd", KERNELS)
def test_a_long_mode_makes_no_square_matrix(svd):
    array = np.einsum("ir,jr->ij", np.random.default_rng(0).random((1_000_000, 2)), np.eye(4, 2))
    tracemalloc.start()
    tucker = sthosvd(da.from_array(array, (100_000, 4)), tol=1e-9, svd=svd)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert tucker.ranks == (2, 2)
    assert relative_error(tucker, array) <= 1e-9
    assert peak < 12 * array.nbytes


@pytest.mark.parametrize("noise", [0, 4e-5])
@pytest.mark.slow
def test_a_large_dask_array_is_read_once(noise):
    array = decaying((30, 200, 100), rate=0.1)
    array = np.einsum("tr,rxy->txy", np.cos(np.outer(np.linspace(0, 3, 900), range(30))), array)
    array += noise * array.std() * np.random.default_rng(1).standard_normal(array.shape)
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    source = da.from_array(array, (100, 100, 100), name=False).map_blocks(read, meta=array[:0])
    tucker = sthosvd(source, tol=1e-4)
    assert len(reads) == len(set(reads)) == source.npartitions
    assert relative_error(tucker, array) <= 1e-4
    assert max(tucker.ranks) <= 6


@pytest.mark.parametrize("limit", [{"tol": 1e-3}, {"ranks": (8, 12, 2)}])
@pytest.mark.parametrize("resident_bytes", [0, 1e9])
@pytest.mark.slow
def test_a_long_mode_goes_by_tiles(client, monkeypatch, limit, resident_bytes):
    monkeypatch.setattr("dask_rom.compression.decompose.LARGEST_BLOCK_BYTES", 0)
    monkeypatch.setattr("dask_rom.compression.decompose.SMALL_BYTES", 0)
    monkeypatch.setattr("dask_rom.compression.tiles.long_factor._RESIDENT_BYTES", resident_bytes)
    array = travelling_waves(runs=2, times=150, node=9000).u.transpose("time", "node", "run").values
    tucker, oracle = sthosvd(da.from_array(array, (70, 5000, 2)), **limit), sthosvd(array, **limit)
    assert isinstance(tucker.factors[1], np.memmap) == (not resident_bytes)
    assert_orthonormal(tucker)
    assert relative_error(tucker, array) <= limit.get("tol", 1.05 * relative_error(oracle, array))
    assert tucker.ranks[1] <= 1.1 * oracle.ranks[1]
    array[77, 6543, 1] = np.inf
    with pytest.raises(DaskRomError, match=r"inf at index \(77, 6543, 1\)"):
        sthosvd(da.from_array(array, (70, 5000, 2)), **limit)


def test_the_seed_fixes_the_result():
    array = np.random.default_rng(0).standard_normal((40, 40, 40))
    cores = [sthosvd(array, ranks=3, svd="randomized", seed=seed).core for seed in (1, 1, 2)]
    assert np.array_equal(cores[0], cores[1])
    assert not np.allclose(cores[0], cores[2])


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((3, 4)), {}, "either tol or ranks"),
        (np.ones((3, 4)), {"tol": 0.1, "ranks": 1}, "either tol or ranks"),
        (np.ones((3, 4)), {"tol": 1e-17}, "at least 1e-13"),
        (np.ones((3, 4)), {"tol": float("nan")}, "at least 1e-13"),
        (np.ones((3, 4)), {"ranks": (4, 1)}, "Mode 0 has length 3"),
        (np.ones((3, 4)), {"ranks": (1.5, 1)}, "whole number"),
        (np.ones((3, 4)), {"ranks": 1, "order": (0, 0)}, "each of the modes"),
        (np.ones((3, 4)), {"ranks": 1, "svd": "gramm"}, "Did you mean 'gram'"),
        (np.ones((3, 0)), {"ranks": 1}, "shape"),
        (np.ones((3, 4), complex), {"ranks": 1}, "complex"),
        (np.full((30, 40), 1e308), {"ranks": 1}, "range of float64"),
        (np.ma.masked_equal([[1, 2]], 2), {"ranks": 1}, r"nan at index \(0, 1\)"),
        (da.from_array(np.diag([1, 1, np.inf]), 2), {"tol": 0.1}, r"inf at index \(2, 2\)"),
    ],
)
def test_bad_input_is_named(array, options, message):
    with pytest.raises(DaskRomError, match=message):
        sthosvd(array, **options)
