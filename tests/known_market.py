"""One market whose forwards and vols are known, for the tests of the quote reader to write in many layouts."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from fstjax.calibration.quotes import read_quotes

SPOT, RATE, YIELD = 2000.0, 0.04, 0.015
TODAY = pd.Timestamp("2024-03-14")
MARKET = {"spot": SPOT, "rate": RATE, "dividend_yield": YIELD}


def smile(strike):
    return 0.25 - 0.2 * np.log(strike / SPOT) + 0.3 * np.log(strike / SPOT) ** 2


def options(rate=RATE, dividend_yield=YIELD, days=(36, 99, 281)):
    """Calls and puts at three Friday expiries."""
    rows = [(d, float(k), side) for d in days for k in range(1700, 2301, 50) for side in ("call", "put")]
    o = pd.DataFrame(rows, columns=["days", "strike", "type"])
    time, sign = o.days / 365, np.where(o.type == "call", 1, -1)
    o["expiry"], o["vol"] = TODAY + pd.to_timedelta(o.days, "D"), smile(o.strike)
    o["forward"], deviation = SPOT * np.exp((rate - dividend_yield) * time), o.vol * np.sqrt(time)
    d = np.log(o.forward / o.strike) / deviation + deviation / 2
    o["price"] = (
        np.exp(-rate * time) * sign * (o.forward * norm.cdf(sign * d) - o.strike * norm.cdf(sign * (d - deviation)))
    )
    o["bid"], o["ask"] = o.price - 0.1, o.price + 0.1
    o["occ"] = [f"SPXW{r.expiry:%y%m%d}{r.type[0].upper()}{1000 * r.strike:08.0f}" for r in o.itertuples()]
    return o


def plain():
    return options()[["expiry", "strike", "type", "bid", "ask"]].assign(date=TODAY)


def straddles():
    rows = list(options().itertuples())
    return zip(rows[::2], rows[1::2], strict=True)


def matrix(values="vol", side="call"):
    return options().query("type == @side").pivot(index="strike", columns="days", values=values)


def assert_true_market(surface, used=39, tolerance=1e-7, rate=RATE, dividend_yield=YIELD):
    times = np.array([36, 99, 281]) / 365
    assert len(surface.quotes) == used
    np.testing.assert_allclose(surface.expiries["maturity"], times, rtol=1e-12)
    np.testing.assert_allclose(surface.expiries["forward"], SPOT * np.exp((rate - dividend_yield) * times), tolerance)
    np.testing.assert_allclose(surface.expiries["discount"], np.exp(-rate * times), tolerance)
    np.testing.assert_allclose(surface.quotes["vol"], smile(surface.quotes["strike"]), atol=10 * tolerance)
    assert surface.spot == pytest.approx(SPOT, rel=tolerance)


def read(content, name="quotes.csv", **keywords):
    """Save bytes, text, a list of lines or a JSON document as a file, and read that."""
    if isinstance(content, list) and isinstance(content[0], str):
        content = "\n".join(content)
    content = json.dumps(content) if isinstance(content, dict | list) else content
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_quotes(Path(folder, name), **keywords)


def says(surface, text):
    return any(text in sentence for sentence in surface.assumptions)


def tree_premium(spot, vol, maturity, strike, is_call, rate, dividend_yield, steps=120):
    """The early-exercise premium, from a Cox-Ross-Rubinstein tree."""
    dt, sign = maturity / steps, np.where(is_call, 1, -1)
    up = np.exp(vol * np.sqrt(dt))
    p = (np.exp((rate - dividend_yield) * dt) - 1 / up) / (up - 1 / up)
    spots = spot * up ** np.arange(-steps, steps + 1, 2)[:, None]
    values = np.stack(2 * [np.maximum(sign * (spots - strike), 0)])
    for _ in range(steps):
        spots = spots[:-1] * up
        values = np.exp(-rate * dt) * (p * values[:, 1:] + (1 - p) * values[:, :-1])
        values[0] = np.maximum(values[0], sign * (spots - strike))
    return values[0, 0] - values[1, 0]


def grid_prices(spot, vol, rate, dividends, days, strike, is_call, dividend_yield=0.0):
    """American prices by daily steps on a grid, where the spot falls by each cash dividend."""
    strike, sign, dt = np.asarray(strike), np.where(is_call, 1, -1), 1 / 365
    logs = np.linspace(-6, 6, 601) * vol * np.sqrt(max(days, 60) / 365)
    spots, drift = spot * np.exp(logs), (rate - dividend_yield - vol**2 / 2) * dt
    step = norm.pdf(logs - logs[:, None], drift, vol * np.sqrt(dt))
    step *= np.exp(-rate * dt) / step.sum(axis=1, keepdims=True)
    payoff = np.maximum(sign * (spots[:, None] - strike), 0)
    values = payoff
    for day in range(days, 0, -1):
        for amount in (amount for time, amount in dividends if round(365 * time) == day):
            values = np.maximum(np.transpose([np.interp(spots - amount, spots, each) for each in values.T]), payoff)
        values = np.maximum(step @ values, payoff)
    return values[300]
