import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from fstjax.numerics.elementary import complex_exp, complex_log
from fstjax.numerics.special import gamma

RANDOM = np.random.default_rng(0)
SCATTERED = (RANDOM.normal(size=5000) + 1j * RANDOM.normal(size=5000)) * 10 ** RANDOM.uniform(-6, 1.5, 5000)
POINTS = np.append(SCATTERED, [1, -1, 1j, -1j, -2 - 1e-300j])


@pytest.mark.parametrize(
    ("ours", "numpys", "slope"), [(complex_exp, np.exp, np.exp), (complex_log, np.log, np.reciprocal)]
)
@pytest.mark.parametrize("short", [False, True], ids=["long", "short"])
def test_values_and_derivatives_are_numpys(ours, numpys, slope, short):
    function = jax.vmap(ours) if short else ours  # under vmap it sees one number at a time
    value, derivative = jax.jvp(function, (POINTS,), (np.ones_like(POINTS),))
    assert_allclose(value, numpys(POINTS), rtol=5e-14, atol=1e-15)
    assert_allclose(derivative, slope(POINTS), rtol=5e-14)


def test_gamma_and_its_derivative_are_scipys():
    x = np.geomspace(1e-6, 30, 500)
    value, derivative = jax.jvp(gamma, (x,), (np.ones_like(x),))
    assert_allclose(value, special.gamma(x), rtol=1e-13)
    assert_allclose(derivative / value, special.digamma(x), rtol=1e-13, atol=1e-13)
