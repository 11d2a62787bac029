"""The real files, each read with only the facts that it lacks."""

import numpy as np
import pandas as pd
import pytest

from fstjax.calibration.quotes import read_quotes

# File, keywords, options in it, first forward, first maturity in days, style, bounds on every zero rate.
CHAINS = [
    ("cboe/spx_2011-01-24.csv", {}, 1920, 1291.1, 4 + 117 / 1440, "european", (0.002, 0.015)),
    ("cboe/spx_2020-03-22_quotedata.dat", {}, 19000, 2300.25, 3, "european", (0.0, 0.012)),
    ("cboe/spx_2026-03-14_quotedata.csv", {}, 1944, 6627.0, 3, "european", (0.035, 0.045)),
    ("cboe/aapl_2019-08-25_quotedata.dat", {}, 1398, 202.9, 7, "american", (0.015, 0.025)),
    ("cboe/spy_2025-09-25_quotedata.csv", {}, 3716, 658.58, 6, "american", (0.03, 0.07)),
    ("yahoo/spx_2026-01-30.csv.gz", {}, 17107, 6936.35, 3, "european", (0.035, 0.045)),
    ("yahoo/aapl_2025-09-28.csv", {}, 2122, 255.58, 7, "american", (0.035, 0.047)),
    ("optionsdx/aapl_2016-01-20.csv", {}, 1142, 96.84, 2, "american", (0.0, 0.012)),
    ("deribit/btc_eth_2025-12-30.csv", {"underlying": "BTC"}, 1304, 88530, 0.6033, "european", (0.02, 0.08)),
    ("deribit/btc_eth_2025-12-30.csv", {"underlying": "eth"}, 1304, 2979, 0.6033, "european", (0.02, 0.08)),
    ("nse/option-chain-ED-NIFTY-28-Jul-2026.csv", {"date": "2026-07-24"}, 210, 23819.9, 4, "european", (0, 0)),
    # The file's spot, 6632.19, is the previous close: its 4000 call alone is worth 2685.
    ("yahoo/spx_2026-03-16_calls.csv", {}, 1507, 6686, 4.0715, "european", (0.03, 0.05)),
]


@pytest.mark.parametrize(("name", "facts", "read", "forward", "days", "style", "rates"), CHAINS)
def test_chain(shared_quotes, name, facts, read, forward, days, style, rates):
    surface = read_quotes(shared_quotes / name, **facts)
    times, forwards, discounts = surface.expiries[["maturity", "forward", "discount"]].to_numpy().T
    assert (surface.quotes_read, surface.style) == (read, style)
    assert forwards[0] == pytest.approx(forward, rel=5e-4)
    assert 365 * times[0] == pytest.approx(days, abs=1e-3)
    assert np.all(np.diff(times) > 0)
    zero_rates = -np.log(discounts) / times
    assert rates[0] <= zero_rates.min() <= zero_rates.max() <= rates[1]
    assert np.abs(zero_rates - np.log(forwards / surface.spot) / times).max() < 0.1
    quotes = surface.quotes
    assert quotes.notna().all().all()
    assert ((quotes["bid_vol"] <= quotes["vol"]) & (quotes["vol"] <= quotes["ask_vol"])).all()
    cleaned = sum(
        count for why, count in surface.drop_counts.items() if any(w in why for w in ("arb", "smile", "wide"))
    )
    assert cleaned <= (0.07 if "calls" in name or "nse" in name else 0.02) * len(quotes)


def test_coin_premiums_give_the_exchange_s_own_vols(shared_quotes):
    path = shared_quotes / "deribit/btc_eth_2025-12-30.csv"
    quotes = read_quotes(path, underlying="BTC").quotes
    marks = pd.read_csv(path)["implied_volatility"].to_numpy()[quotes["line"] - 2]
    assert np.median(np.abs(quotes["vol"] - marks)) < 0.002


@pytest.mark.parametrize(
    ("stem", "count", "market"),
    [
        (
            "dax_2002-07-05",
            104,
            {"spot": 4468.17, "rate": [0.0357, 0.0349, 0.0341, 0.0355, 0.0359, 0.0368, 0.0386, 0.0401]},
        ),
        ("spx_2002-04-18_schoutens", 75, {"spot": 1124.47, "rate": 0.019, "dividend_yield": 0.012}),
    ],
)
def test_matrix_and_long_table_are_one_surface(shared_quotes, stem, count, market):
    long = read_quotes(shared_quotes / f"surfaces/{stem}_long.csv")
    matrix = read_quotes(shared_quotes / f"surfaces/{stem}_matrix.csv", **market)
    assert len(long.quotes) == long.quotes_read == count
    assert long.spot == matrix.spot == market["spot"]
    pd.testing.assert_frame_equal(long.quotes.drop(columns="line"), matrix.quotes.drop(columns="line"), rtol=1e-13)
