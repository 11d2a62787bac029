"""Lists are padded to a few lengths, and nobody can tell."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax import padding, pricing

pytestmark = pytest.mark.filterwarnings("ignore::fstjax.AccuracyWarning")

MODEL, MARKET, GRID = fst.BlackScholes(0.2), fst.Market(100, 0.04, 0.01), fst.Grid(128)
DATES, PAST = np.array([0.1, 0.3, 0.5, 0.8, 1.0]), [98.0, 104.0, 101.0]
CONTRACTS = [
    fst.Asian(fst.Call([95, 100, 105]), DATES - 0.1, past=PAST),
    fst.Cliquet(DATES, 0.01, 0.05, 0.1, past=PAST),
    fst.VarianceSwap(DATES, past=PAST, elapsed=0.2),
    fst.KnockOut(fst.Bermudan(fst.Put(100), np.arange(1, 34) / 33), lower=80),
]


@pytest.mark.parametrize("option", CONTRACTS, ids=lambda option: type(option).__name__)
def test_padding_changes_no_price(option, monkeypatch):
    padded = fst.price(option, MODEL, MARKET, accuracy=GRID)
    monkeypatch.setattr(pricing, "with_padding", lambda function, inputs: function(inputs))
    assert_allclose(padded, fst.price(option, MODEL, MARKET, accuracy=GRID), rtol=1e-11, strict=True)


def test_a_new_length_compiles_nothing():
    def aged(days):
        asian = fst.Asian(fst.Call(np.linspace(90, 110, 3 + days % 2)), np.arange(1, 9) / 252, past=PAST)
        return fst.age(asian, np.arange(days + 1) / 252, [100.0] * (days + 1)).contract

    def price(days):
        return fst.price(asians[days], MODEL, MARKET, accuracy=GRID)

    def note(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    compiled, asians = [], [aged(days) for days in range(4)]
    price(0)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        assert [price(days).shape for days in (1, 2, 3)] == [(4,), (3,), (4,)]
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not any(compiled)


def test_an_invalid_list_is_refused_as_it_was_given():
    asian = eqx.tree_at(lambda asian: asian.fixings, CONTRACTS[0], np.array([0.1, 0.3, 0.3, 0.8, 1.0]))
    with pytest.raises(ValueError, match=r"strictly increasing order, got \[0.1, 0.3, 0.3, 0.8, 1. \]"):
        fst.price(asian, MODEL, MARKET, accuracy=GRID)


def test_some_lists_are_left_alone():
    class Own(fst.Bermudan):
        pass

    put = fst.Put(100)
    at_a_finer_lattice, crowded = fst.Bermudan(put, np.arange(1, 99) / 98), fst.Bermudan(put, [0.5, 0.5 + 1e-16, 1])
    for option in (Own(put, DATES), fst.Swing(put, DATES, 6), at_a_finer_lattice, crowded):
        assert padding.padded_lists(option, MARKET).dates.shape == option.dates.shape


def test_an_object_does_not_share_memory_with_the_list_that_it_was_given():
    whole = np.arange(1.0, 1025)
    lists = [whole[start:] for start in range(8)]  # one of these is aligned for the device
    options = [fst.Bermudan(fst.Put(100), dates) for dates in lists]
    whole[:] = 0
    assert all(np.asarray(option.dates).all() for option in options)
