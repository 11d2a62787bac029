"""Transformations, meshes and back ends."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax._jax import compiling

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.05)


def test_a_payoff_function_may_close_over_a_tracer():
    def price(strike):
        return fst.price(fst.European(fst.Payoff(lambda spot: jnp.maximum(strike - spot, 0)), 1), MODEL, MARKET)

    below, above = oracles.black_scholes(-1, 100, np.array([104.999, 105.001]), 1, 0.2, 0.05)
    assert jax.grad(price)(105.0) == pytest.approx((above - below) / 0.002, rel=1e-5)
    assert_allclose(jax.vmap(price)(np.array([104.999, 105.001])), [below, above], rtol=0, atol=1e-6)


ON_TWO_DEVICES = """
import jax, numpy as np, pandas as pd
from jax.sharding import NamedSharding, PartitionSpec as P
import fstjax as fst

model, market, strikes = fst.BlackScholes(0.2), fst.Market(100, 0.05), np.array([90.0, 100, 110, 120])
mesh = jax.make_mesh((2,), ("strikes",))
spread = jax.device_put(strikes, NamedSharding(mesh, P("strikes")))

def price(strikes):
    return fst.price(fst.American(fst.Put(strikes), 1), model, market)

def check(found):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3)

expected = price(strikes)
"""
USES = {
    "shard_map": 'check(jax.shard_map(price, mesh=mesh, in_specs=P("strikes"), out_specs=P("strikes"))(spread))',
    "explicit axes": """
        for found in (price(spread), jax.jit(price)(spread)):
            check(found)
            assert found.sharding == spread.sharding
    """,
    "a book": """
        with jax.set_mesh(mesh):
            book = pd.DataFrame({"payoff": "put", "strike": strikes, "maturity": 1, "style": "american"})
            check(fst.price_book(book, model, market, greeks=False)["price"])
    """,
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_on_a_mesh(use):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    program = [sys.executable, "-W", "error", "-c", ON_TWO_DEVICES + textwrap.dedent(USES[use])]
    done = subprocess.run(program, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_the_polynomial_exponential_is_for_the_cpu_alone():
    merton = fst.Merton(0.2, 1, -0.1, 0.1)
    traced = jax.jit(fst.price).trace(fst.European(fst.Put(100), 1), merton, MARKET)
    rounds = ["round_nearest" in traced.lower(lowering_platforms=(each,)).as_text() for each in ("cpu", "cuda", "tpu")]
    assert rounds == [True, False, False]


def test_compiler_options_are_for_the_cpu_alone(monkeypatch):
    monkeypatch.setattr(compiling, "_cpu_options", lambda level=1: {"no_such_option": True})
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        compiling.compiled(jnp.sin)(jnp.zeros(()))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiling.compiled(jnp.cos)(jnp.zeros(())) == 1


def chain(size):
    rates = np.random.default_rng(size).uniform(0, 4 / size, (size, size))
    generator = rates - np.diag(rates.sum(1))
    return fst.RegimeSwitching([fst.BlackScholes(0.2)] * size, generator, np.full(size, 1 / size))


@pytest.mark.slow
def test_many_hidden_states_are_not_written_out_one_by_one():
    def operations(size):
        option = fst.American(fst.Put(100), 1)
        text = jax.jit(lambda model: fst.price(option, model, MARKET, accuracy=fst.Grid(256, 32))).lower(chain(size))
        return text.as_text().count("stablehlo.multiply")

    assert operations(40) - operations(6) <= 40 - 6  # the check of each regime's own number


@pytest.mark.slow
def test_twenty_alike_regimes_equal_one():
    for option, bound in ((fst.Bermudan(fst.Put(110), [0.5, 1]), 1e-4), (fst.American(fst.Put(110), 1), 1e-3)):
        assert abs(fst.price(option, chain(20), MARKET) - fst.price(option, MODEL, MARKET)) < bound
