"""Which compiled program a call runs, and in which of JAX's contexts."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax import compiling

pytestmark = pytest.mark.newest


def test_programs_that_differ_only_in_a_constant_are_not_shared():
    tables = [np.arange(5000.0), np.arange(5000.0) * (np.arange(5000) != 2500)]
    programs = [compiling.compiled(lambda x, table=table: (x * table).sum()) for table in tables]
    assert [program(jnp.ones(())) for program in programs] == [table.sum() for table in tables]


@pytest.mark.unflagged
def test_programs_that_differ_only_in_a_callback_are_not_shared():
    def payoff(sign):
        def on_host(spot):
            return np.maximum(sign * (np.asarray(spot) - 100), 0)

        return fst.Payoff(lambda spot: jax.pure_callback(on_host, spot, spot, vmap_method="expand_dims"))

    for sign in (1, -1):
        found = fst.price(fst.European(payoff(sign), 1), fst.BlackScholes(0.2), fst.Market(100, 0.05))
        assert_allclose(found, oracles.black_scholes(sign, 100, 100, 1, 0.2, 0.05), rtol=0, atol=1e-6)


def test_a_closure_may_hold_the_only_tracer():
    assert jax.grad(lambda factor: compiling.compiled(lambda x: factor * x)(jnp.array(3.0)))(2.0) == 3


def test_disabled_jit_is_respected():
    seen = []
    program = compiling.compiled(lambda x: seen.append(isinstance(x, jax.core.Tracer)) or 2 * x)
    assert program(jnp.ones(())) == 2
    with jax.disable_jit():
        assert program(jnp.ones(())) == 2
    assert seen == [True, False]
