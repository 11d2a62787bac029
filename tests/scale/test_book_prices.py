"""Books against formulas and a tree that owe nothing to the pricer."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import fstjax as fst
from fstjax.cli import _application

SPOT, RATE, SIGMA = 100.0, 0.05, 0.2
MODEL, MARKET = fst.BlackScholes(SIGMA), fst.Market(SPOT, RATE)
FLAGS = ["--model", "black-scholes", "-p", f"sigma={SIGMA}", "--spot", str(SPOT), "--rate", str(RATE)]


def call(strike, time, spot=SPOT):
    root = SIGMA * np.sqrt(time)
    d1 = (np.log(spot / strike) + RATE * time) / root + root / 2
    d2, bond, vega = d1 - root, strike * np.exp(-RATE * time), spot * norm.pdf(d1) * np.sqrt(time)
    return {
        "price": spot * norm.cdf(d1) - bond * norm.cdf(d2),
        "delta": norm.cdf(d1),
        "gamma": norm.pdf(d1) / (spot * root),
        "theta": -vega * SIGMA / (2 * time) - RATE * bond * norm.cdf(d2),
        "rho": time * bond * norm.cdf(d2),
        "vega": vega,
        "vanna": -norm.pdf(d1) * d2 / SIGMA,
        "volga": vega * d1 * d2 / SIGMA,
    }


def american_put(strike, time):
    """A binomial tree whose last step is Black-Scholes, extrapolated in the number of steps."""

    def tree(steps):
        dt = time / steps
        up = np.exp(SIGMA * np.sqrt(dt))
        p = (np.exp(RATE * dt) - 1 / up) / (up - 1 / up)
        spots = SPOT * up ** np.arange(1 - steps, steps, 2)
        value = np.maximum(call(strike, dt, spots)["price"] - spots + strike * np.exp(-RATE * dt), strike - spots)
        for _ in range(steps - 1):
            spots = spots[:-1] * up
            value = np.maximum(np.exp(-RATE * dt) * (p * value[1:] + (1 - p) * value[:-1]), strike - spots)
        return value[0]

    return 2 * tree(4000) - tree(2000)


def calls(count):
    """Long strips, lone maturities and repeats, shuffled: several batches, with padding in each."""
    random = np.random.default_rng(0)
    times = np.where(random.random(count) < 0.8, random.choice([0.25, 1.0], count), random.uniform(0.1, 3, count))
    return pd.DataFrame({"payoff": "call", "strike": random.integers(140, 260, count) / 2, "maturity": times})


def test_every_row_gets_its_own_price_and_greeks(tmp_path):
    book = calls(600).assign(quantity=-2).set_axis(np.arange(600)[::-1])
    seen = []
    table = fst.price_book(book, MODEL, MARKET, out=tmp_path / "out.parquet", progress=lambda *at: seen.append(at))
    for name, expected in call(book["strike"], book["maturity"]).items():
        np.testing.assert_allclose(table[name], expected, rtol=1e-6, atol=1e-6, err_msg=name)
    assert table.index.equals(book.index)
    assert table["value"].equals(-2 * table["price"])
    assert seen[-1] == (len(book.drop_duplicates()),) * 2
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), table.reset_index(drop=True))


MIXED = pd.DataFrame(
    [
        ("put", "american", 110, 0.5, None, None),
        ("call", "european", 100, 1.0, "out", 90),
        ("call", "european", 105, 1.0, None, None),
        ("put", "american", 100, 1.0, None, None),
        ("call", "european", 95, 0.5, "out", 85),
        ("put", "american", 95, 0.5, None, None),
    ],
    columns=["payoff", "style", "strike", "maturity", "knock", "lower"],
)

ON_THREE_DEVICES = """
import sys, jax, numpy as np, pandas as pd, fstjax as fst
from fstjax.trades.book import sharding

shares, price = [], sharding._price_blocks
def watched(*arguments):
    attempt = price(*arguments)
    estimate = attempt.estimate
    shares.append(len({(shard.device.id, shard.index[0].start) for shard in estimate.value.addressable_shards}))
    assert not estimate.value.is_fully_replicated
    return attempt
sharding._price_blocks = watched
fst.price_book(sys.argv[1], fst.BlackScholes(0.2), fst.Market(100, 0.05), greeks=False, out=sys.argv[2])
assert set(shares) == {3}, shares
"""


def test_a_mixed_book_on_three_devices(tmp_path):
    many = calls(600).assign(style="european")
    pd.concat([MIXED, many]).to_csv(tmp_path / "book.csv", index=False)
    command = [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "book.csv", tmp_path / "out.csv"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}, check=True)
    table = pd.read_csv(tmp_path / "out.csv")

    def expected(_, style, strike, time, knock, lower):
        if style == "american":
            return american_put(strike, time)
        image = (lower / SPOT) ** (2 * RATE / SIGMA**2 - 1) * call(strike, time, lower**2 / SPOT)["price"]
        return call(strike, time)["price"] - (image if knock == "out" else 0)

    assert set(table["status"]) == {"ok"}
    np.testing.assert_allclose(table["price"][:6], [expected(*row) for row in MIXED.to_numpy()], 0, 1e-5 * SPOT)
    np.testing.assert_allclose(table["price"][6:], call(many["strike"], many["maturity"])["price"], 0, 1e-8 * SPOT)


def test_a_price_outside_its_bound_is_doubtful():
    with pytest.warns(fst.AccuracyWarning, match="1 of 1. Line 2: The price may be off"):
        table = fst.price_book(MIXED[3:4], MODEL, MARKET, greeks=False, accuracy=fst.Grid(points=64, steps=1))
    assert table["status"].item() == "doubtful"
    assert abs(table["price"].item() - american_put(100, 1.0)) > 1e-5 * SPOT


def test_a_contract_that_the_market_rules_out_is_that_row_s_error():
    swap = pd.DataFrame({"style": ["variance-swap"], "fixings": "0.5 1"})
    with pytest.warns(UserWarning, match="no price: 1 of 1. Line 2: VarianceSwap is priced from the returns"):
        table = fst.price_book(swap, MODEL, fst.Market(SPOT, 0.03, dividends=fst.CashDividend(0.4, 1)))
    assert table["price"].isna().all()


def test_what_cannot_work_is_refused_first(tmp_path):
    MIXED.to_csv(book := tmp_path / "book.csv")
    for keywords, message in [
        ({"out": book}, "overwrite the book"),
        ({"out": tmp_path / "out.xlsx"}, "must end in"),
        ({"out": tmp_path / "absent" / "out.csv"}, "does not exist"),
        ({"devices": []}, "JAX devices"),
        ({"market": fst.Market([90, 100])}, "one spot"),
    ]:
        with pytest.raises(ValueError, match=message):
            fst.price_book(book, MODEL, **{"market": MARKET} | keywords)


def test_the_command_reports_a_bad_line_and_prices_the_rest(tmp_path):
    rows = [
        "@id,payoff,strike,maturity,quantity,price",
        "=1+1,call,90,1,2,-3.5",
        "007,call,x,1,1,",
        "-A1,call,110,2,-1,",
    ]
    (tmp_path / "book.csv").write_text("\n".join(rows))
    arguments = ["price", *FLAGS, "--book", str(tmp_path / "book.csv")]
    result = CliRunner().invoke(_application(), [*arguments, "--out", str(tmp_path / "out.csv"), "--json"])
    assert result.exit_code == 3
    assert "Line 3 (error): The strike 'x'" in result.stderr
    for total, name in (("value", "price"), ("vega", "vega")):
        assert json.loads(result.stdout)["totals"][total] == pytest.approx(2 * call(90, 1)[name] - call(110, 2)[name])

    table = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert table["'@id"].tolist() == ["'=1+1", "007", "'-A1"]
    assert table["book_price"].tolist() == ["-3.5", "", ""]
    assert table["status"].tolist() == ["ok", "error", "ok"]
    assert CliRunner().invoke(_application(), arguments).stdout == (tmp_path / "out.csv").read_text()
    assert "no effect beside --book" in str(CliRunner().invoke(_application(), [*arguments, "--strike", "1"]).exception)


def test_heavy_packages_wait_until_they_are_needed():
    code = """
import sys, fstjax, fstjax.cli
for command in ("price", "calibrate-many"):
    assert fstjax.cli._application()([command, "--help"], standalone_mode=False) == 0
assert not {"jax", "pandas", "distributed"} & set(sys.modules)
assert callable(fstjax.price_book) and "pandas" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode == 0
