import numpy as np
import pytest

from dask_rom.tensor.scaling import shift


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("exponent", [-1100, -150, -127, -126, -1, 0, 3, 126, 127, 128, 1100])
def test_a_shift_is_ldexp_to_the_last_bit(dtype, exponent):
    """Random bits give numbers of every size, down to the subnormal."""
    values = np.random.default_rng(0).integers(0, 256, 80_000, "u1").view(dtype)
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        expected = np.ldexp(values, exponent)
        np.testing.assert_array_equal(shift(values, exponent), expected, strict=True)
        shift(values, exponent, in_place=True)
    np.testing.assert_array_equal(values, expected)
