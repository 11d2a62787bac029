"""Which compiled program a call runs, and in which of JAX's contexts."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax._jax import compiling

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


def test_the_program_used_longest_ago_makes_room(monkeypatch):
    monkeypatch.setattr(compiling, "_programs", collections.OrderedDict())
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    traced = []
    program = compiling.compiled(lambda x: traced.append(len(x)) or 2 * x)
    for length in (1, 2, 1, 3, 1, 2):
        assert_allclose(program(np.ones(length)), 2)
    assert traced == [1, 2, 3, 2]


@pytest.mark.skipif(not compiling.memory_maps(), reason="this system does not list memory maps")
@pytest.mark.parametrize("transform", [lambda function: function, jax.grad])
def test_memory_maps_stop_growing(monkeypatch, transform):
    monkeypatch.setattr(compiling, "_programs", collections.OrderedDict())
    monkeypatch.setattr(compiling, "_FEWEST_PROGRAMS", 1)
    monkeypatch.setattr(compiling, "_MOST_MAPS", 0)
    program, maps = compiling.compiled(lambda x, shift: jnp.fft.fft(jnp.sin(x + shift)).real.sum()), []
    for shift in range(8):
        jax.block_until_ready(transform(program)(np.ones(4), shift))
        maps.append(compiling.memory_maps())
    assert maps[-1] - maps[2] < 15  # a program that stayed would hold at least 6


def test_static_arguments_that_are_equal_but_of_two_types_are_told_apart():
    program = compiling.compiled(lambda x, static: x + isinstance(static, bool))
    assert [program(np.zeros(()), static) for static in (1, True)] == [0, 1]


def test_strict_promotion_changes_nothing():
    put, market = fst.European(fst.Put([90, 100, 110]), 1), fst.Market(100, fst.Curve([0.5, 1], [0.04, 0.05]))
    american, grid = fst.American(fst.Put(100), 1), fst.Grid(64, 4)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = fst.greeks(put, fst.BlackScholes(0.2), market)
        # The derivative rules are traced once the inner `jit` has returned.
        inner = jax.jit(lambda model: fst.price(american, model, market, accuracy=grid))
        assert jax.eval_shape(jax.grad(inner), fst.Merton(0.2, 1, -0.1, 0.1)).sigma.shape == ()
    assert_allclose(found.price, oracles.black_scholes(-1, 100, np.array([90, 100, 110]), 1, 0.2, 0.05), atol=1e-6)


def test_a_closure_may_hold_the_only_tracer():
    assert jax.grad(lambda factor: compiling.compiled(lambda x: factor * x)(jnp.array(3.0)))(2.0) == 3


def test_disabled_jit_is_respected():
    seen = []
    program = compiling.compiled(lambda x: seen.append(isinstance(x, jax.core.Tracer)) or 2 * x)
    assert program(jnp.ones(())) == 2
    with jax.disable_jit():
        assert program(jnp.ones(())) == 2
    assert seen == [True, False]
