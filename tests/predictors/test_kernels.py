import numpy as np
import pytest
from scipy.special import gamma, kv

from dask_rom.predictors.interpolation.kernels import KERNELS


@pytest.mark.parametrize(("kind", "nu"), [("matern32", 1.5), ("matern52", 2.5)])
def test_matern_kernels_match_their_definition_by_bessel_functions(kind, nu):
    r = np.geomspace(1e-6, 30, 50)
    s = np.sqrt(2 * nu) * r
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    np.testing.assert_allclose(KERNELS[kind].function(r), expected, rtol=1e-12)
    assert KERNELS[kind].function(np.zeros(1)) == 1
