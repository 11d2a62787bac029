"""Inputs of a size that must be batched or refused."""

import jax
import numpy as np
import oracles
import pytest
from typer.testing import CliRunner

import fstjax as fst
from fstjax import batching
from fstjax.calibration import Fit, read_quotes
from fstjax.cli import _application

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.05)


def down_and_out(spot, strike):
    """By the method of images, for a barrier at 80."""
    image = oracles.black_scholes(1, 80**2 / spot, strike, 1, 0.2, 0.05) * (80 / spot) ** (2 * 0.05 / 0.2**2 - 1)
    return oracles.black_scholes(1, spot, strike, 1, 0.2, 0.05) - image


def barriers(strikes):
    return fst.KnockOut(fst.European(fst.Call(strikes), 1), lower=80)


def test_barriers_are_priced_in_batches(monkeypatch):
    monkeypatch.setattr(batching, "MOST_SOLVES", 2)
    strikes, spots = np.linspace(90, 110, 5), np.array([[95.0], [100.0], [105.0]])
    prices = fst.price(barriers(strikes), MODEL, fst.Market(spots, 0.05))
    np.testing.assert_allclose(prices, np.vectorize(down_and_out)(spots, strikes), atol=1e-3)


@pytest.mark.parametrize("stage", [lambda function: function, jax.jit])
def test_only_what_takes_a_solve_each_is_cut(stage):
    def batches(option, market=MARKET):
        def strikes(inputs):
            shapes.add((strike := inputs[0].payoff.strike + 0 * inputs[0].maturity).shape)
            return strike

        shapes = set()
        whole = stage(lambda *inputs: batching.in_batches(strikes, inputs, "standard"))(option, MODEL, market)
        np.testing.assert_array_equal(whole, option.payoff.strike + 0 * option.maturity)
        return shapes

    puts = fst.Put(np.linspace(50, 150, 1001))
    assert batches(barriers(puts.strike)) == {(1,)}
    assert batches(fst.European(puts, 1), fst.Market(100, dividends=fst.CashDividend(0.5, 1))) == {(126,)}
    assert batches(fst.American(puts, 1)) == batches(fst.European(puts, 1)) == {(1001,)}
    assert batches(fst.American(puts, np.linspace(1, 2, 200)[:, None])) == {(1, 1001)}


@pytest.mark.parametrize("depth", [101, 600, 100_000])
@pytest.mark.parametrize("form", ["[%s]", '{"a":%s}'])
def test_every_reader_refuses_deeply_nested_json(tmp_path, depth, form):
    before, after = form.split("%s")
    (path := tmp_path / "deep.json").write_text(text := before * depth + "{}" + after * depth)

    def command(*words):
        raise CliRunner().invoke(_application(), ["price", *words]).exception

    for read in (
        lambda: fst.from_json(text),
        lambda: Fit.load(path),
        lambda: read_quotes(path),
        lambda: fst.price_book(path, MODEL, MARKET),
        lambda: command("--fit", str(path)),
        lambda: command("--model", str(path)),
    ):
        with pytest.raises(ValueError, match="limit of 100 levels"):
            read()


def test_a_flat_chain_shares_the_work_of_each_maturity():
    def maturities(inputs):
        solves.append(inputs[0].maturity.size)
        return inputs[0].payoff.strike + 0 * inputs[0].maturity

    strikes, times, solves = np.linspace(80, 120, 23), np.resize([1, 0.25, 0.25, 2], 23), []
    chain = fst.European(fst.Call(strikes), times)
    np.testing.assert_array_equal(batching.in_batches(maturities, (chain, MODEL, MARKET), "standard"), strikes)
    assert solves == [4]
    expected = oracles.black_scholes(1, 100, strikes, times, 0.2, 0.05)
    np.testing.assert_allclose(fst.price(chain, MODEL, MARKET), expected, atol=1e-9)
