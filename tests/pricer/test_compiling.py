"""Eager calls are compiled in pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax import compiling, pieces

SHIFTS = np.linspace(0, 1, 4096)


def looped(x, scale):
    start = jnp.sin(SHIFTS * (x + 1))
    end, seen = jax.lax.scan(lambda v, _: (jnp.cos(v) * scale, v[0]), start, None, length=1000)
    return {"sum": end.sum() * x, "seen": seen, "given": x, "early": x + 1, "constant": 2.0, "again": seen}


def test_the_pieces_give_what_the_whole_does():
    assert len(pieces._grouped(jax.make_jaxpr(looped)(0.5, 0.9).eqns)) > 2
    found, expected = (wrap(looped)(jnp.array(0.5), 0.9) for wrap in (compiling.compiled, jax.jit))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-13), found, expected)


def test_pieces_that_differ_only_in_a_constant_are_not_shared():
    tables = [np.arange(5000.0), np.arange(5000.0) * (np.arange(5000) != 2500)]
    programs = [compiling.compiled(lambda x, table=table: (x * table).sum()) for table in tables]
    assert [program(jnp.ones(())) for program in programs] == [table.sum() for table in tables]


@pytest.mark.unflagged
def test_families_of_models_share_the_loop(monkeypatch):
    used, compile_ = [], pieces._compile
    monkeypatch.setattr(pieces, "_compile", lambda *piece: used.append(compile_(*piece)) or used[-1])
    option, market = fst.American(fst.Put(np.full(7, 100.0)), 1), fst.Market(100, 0.05)
    kou = fst.price(option, fst.Kou(0.2, 0, 0.5, 10, 10), market)
    first = list(used)
    merton = fst.price(option, fst.Merton(0.2, 0, 0, 0.1), market)
    assert any(program in first and "fft" in program.as_text() for program in used[len(first) :])
    assert_allclose([kou, merton], 6.09037, rtol=0, atol=1e-3)


def test_a_chosen_device_and_disabled_jit_are_respected():
    seen = []
    program = compiling.compiled(lambda x: seen.append(isinstance(x, jax.core.Tracer)) or 2 * x)
    with jax.default_device(jax.devices()[0]):
        assert compiling._is_placed([])
        assert program(jnp.ones(())) == 2
    with jax.disable_jit():
        assert program(jnp.ones(())) == 2
    assert seen == [True, False]
