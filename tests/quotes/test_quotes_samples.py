"""Generated files in the layouts of real ones, against the markets that they were generated from."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known_market import grid_prices, read, says, tree_premium

from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.calibration.quotes.black import black_vol

FOLDER = Path(__file__).parents[1] / "data" / "quotes"
EXPECTED = {entry["file"]: entry for entry in json.loads((FOLDER / "expected.json").read_bytes())}


def vols_net_of_premium(surface):
    """Each quote's vol once a tree's premium at that very vol is taken out, at the surface's own forwards."""
    quotes = surface.quotes
    rate = -np.log(quotes["discount"]) / quotes["maturity"]
    dividend_yield = rate - np.log(quotes["forward"] / surface.spot) / quotes["maturity"]
    terms = [
        column.to_numpy() for column in (quotes["maturity"], quotes["strike"], quotes["is_call"], rate, dividend_yield)
    ]
    vols = quotes["vol"].to_numpy()
    for _ in range(6):
        net = quotes["price"] - tree_premium(surface.spot, vols, *terms)
        vols = black_vol(
            net, quotes["forward"], quotes["strike"], quotes["maturity"], quotes["discount"], quotes["is_call"]
        )
    return vols


def vols_with_dividends(surface):
    """The vol of the spot at which each quote is repriced, where the spot falls by the surface's cash dividends."""
    vols = np.zeros(len(surface.quotes))
    for _, smile in surface.quotes.groupby("expiry"):
        maturity, discount = smile[["maturity", "discount"]].iloc[0]
        terms = (
            -np.log(discount) / maturity,
            surface.dividends,
            round(365 * maturity),
            smile["strike"],
            smile["is_call"],
        )
        low, high = (grid_prices(surface.spot, vol, *terms) for vol in (0.19, 0.21))
        vols[smile.index] = 0.19 + 0.02 * (smile["price"] - low) / (high - low)
    return vols


def assert_as_expected(surface, entry):
    is_american = entry["style"] == "american"
    # With calls alone there is no parity, and the forward is the one that gives a smooth smile.
    tolerances = (5e-5, 8e-4) if says(surface, "smooth smiles") else (1e-5, 4e-4)
    assert surface.style == entry["style"]
    assert surface.warnings == ()
    np.testing.assert_allclose(365 * surface.expiries["maturity"], entry["days"], atol=1e-3)
    # American forwards rest on a rate that is read from the same prices.
    np.testing.assert_allclose(
        surface.expiries["forward"], entry["forwards"], rtol=5e-4 if is_american else tolerances[0]
    )
    quotes = surface.quotes
    vols = quotes["vol"].to_numpy()
    if is_american:
        vols = vols_with_dividends(surface) if surface.dividends else vols_net_of_premium(surface)
    for point in entry["vols"]:
        here = np.isclose(365 * quotes["maturity"], point["days"], atol=1e-3)
        here &= np.isclose(quotes["strike"], point["strike"], rtol=1e-5)
        assert here.any(), point
        np.testing.assert_allclose(vols[here], point["vol"], atol=1.5e-3 if is_american else tolerances[1])


@pytest.mark.parametrize("name", EXPECTED)
def test_sample(name):
    entry = EXPECTED[name]
    keywords = entry["keywords"]
    if name == "fx_delta.xlsx":
        with pytest.raises(QuoteError, match=entry["or_refusal_naming"]):
            read_quotes(FOLDER / name, **keywords)
        keywords = keywords | {"delta": "forward-put"}
    assert_as_expected(read_quotes(FOLDER / name, **keywords), entry)


@pytest.mark.parametrize("name", ["coin_premiums.json", "spx_eod_202403.csv"])
def test_neither_keywords_nor_the_file_s_name_are_needed(name):
    assert_as_expected(read((FOLDER / name).read_bytes(), "download"), EXPECTED[name])


def test_american_prices_show_their_style_without_a_ticker():
    text = (FOLDER / "thinkorswim.csv").read_text().replace("Quotes for XYZ", "Quotes").replace("BX", "Venue")
    surface = read(text)
    assert_as_expected(surface, EXPECTED["thinkorswim.csv"])
    assert says(surface, "parity holds only net of")


def test_fresh_pairs_win_without_dates_of_trades():
    surface = read_quotes(FOLDER / "stale_pairs.csv", columns={"Last Trade Date": "ignore"})
    assert_as_expected(surface, EXPECTED["stale_pairs.csv"])
    assert says(surface, "stale pairs")


def test_a_stray_trade_does_not_set_the_date():
    surface = read_quotes(FOLDER / "effective_date.csv", columns={"Effective Date": "ignore"})
    assert_as_expected(surface, EXPECTED["effective_date.csv"])
    assert says(surface, "but for 1 stamped later")


def test_chinese_in_its_own_code_page():
    text = pd.read_excel(FOLDER / "wind_50etf.xlsx", header=None).to_csv(index=False, header=False)
    assert_as_expected(read(text.encode("gbk"), date="2024-03-15"), EXPECTED["wind_50etf.xlsx"])
