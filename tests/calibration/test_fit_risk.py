"""A book's risk against fitting again, against autodiff and Black's formulas, and over two days."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.stats import norm

import fstjax as fst
from fstjax.calibration import CalibrationWarning, Fit, book_risk, calibrate, read_quotes
from fstjax.calibration.quotes.black import black_price
from fstjax.calibration.risk.differences import Differences

GREEKS = ["delta", "gamma", "theta", "rho", "vega", "vanna", "volga"]
TODAY, EXPIRIES = pd.Timestamp("2025-03-03"), pd.to_datetime(["2025-04-17", "2025-06-20", "2025-12-19", "2026-12-18"])
BOOK = pd.DataFrame(
    [
        ("put", "european", 92.0, 0.2, 30),
        ("put", "european", 100.0, 0.2, -10),
        ("call", "european", 108.0, 0.6, 25),
        ("digital-put", "european", 85.0, 1.3, -80),
        ("put", "american", 104.0, 0.9, 12),
    ],
    columns=["payoff", "style", "strike", "maturity", "quantity"],
)
EUROPEANS = BOOK[:4]


def day(days=0, spot=100.0, rate=0.03, shift=0.0, flat=None):
    """Quotes of fixed expiries and strikes, on a skew that moves with the forward."""
    date, rows = TODAY + pd.Timedelta(days=days), []
    for expiry in EXPIRIES:
        time, first = (expiry - date).days / 365, (expiry - TODAY).days / 365
        strikes = np.round(100 * np.exp(np.linspace(-0.4, 0.25, 13) * np.sqrt(first)), 1)
        distance = np.log(strikes / spot) - (rate - 0.01) * time
        vols = 0.2 + 0.01 * time - 0.12 * distance / time**0.4 + 0.1 * distance**2 / time**0.8
        rows.append(pd.DataFrame({"expiry": expiry, "strike": strikes, "iv": flat or vols}))
    table = pd.concat(rows, ignore_index=True)
    table["iv"] += shift
    return read_quotes(table, spot=spot, rate=rate, dividend_yield=0.01, style="european", date=date.date())


def fitted(model, surface, **keywords):
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        return calibrate(model, surface, **{"tolerance": 1e-13} | keywords)


def refitted(fit, surface, keywords):
    """A descent stops once the loss no longer shows a gain. A root finder goes on to where its slope is 0."""
    if keywords:
        return fitted(fit, surface, **keywords).model
    solution = fitted(fit, surface, starts=1)._solved
    point = root(lambda point: solution.objective(point).grad, solution.point, tol=1e-12).x
    return solution.build(solution.problem.space.values(point))


@pytest.fixture(scope="module")
def merton():
    return fitted(fst.Merton, day())


@pytest.fixture(scope="module")
def risk(merton):
    return book_risk(merton, BOOK)


@pytest.mark.parametrize(
    ("model", "book", "keywords"),
    [
        (fst.Merton, BOOK, {}),
        (fst.NIG, EUROPEANS, {}),
        pytest.param(fst.Bates, EUROPEANS, {}, marks=pytest.mark.slow),
        pytest.param(fst.JumpMixture, BOOK, {"piecewise": True}, marks=pytest.mark.slow),
    ],
    ids=["merton", "nig", "bates", "close"],
)
def test_buckets_and_hedges_agree_with_moving_the_quotes_and_fitting_again(model, book, keywords):
    fit, whole = fitted(model, day(), **keywords), fst.Portfolio.from_book(book)
    found, quotes = book_risk(fit, book, spot_moves=[]), fit.quotes
    bump = 1e-5 if keywords else 1e-4  # a close fit follows a large one along a curve
    terms = [quotes[name].to_numpy() for name in ("forward", "strike", "maturity", "discount", "is_call")]

    def response(move):
        up, down = (refitted(fit, day(shift=sign * bump * move), keywords) for sign in (1, -1))
        return float(fst.price(whole, up, fit.market) - fst.price(whole, down, fit.market)) / (2 * bump)

    assert found.totals["vega"] == pytest.approx(response(1.0), rel=1e-3)
    assert found.buckets.sum(axis=None) == pytest.approx(found.totals["vega"], rel=1e-3)
    largest = found.buckets.abs().max(axis=None)
    for maturity, row in found.buckets.iterrows():
        for name, low, high in (("70%-85%", 70, 85), ("85%-95%", 85, 95), ("95%-105%", 95, 105)):
            inside = (quotes["maturity"] == maturity) & quotes["strike"].between(low, high, "right")
            assert row[name] == pytest.approx(response(inside.to_numpy(float)), rel=0.01, abs=1e-4 * largest)

    distance, generator = np.log(terms[1] / terms[0]) / np.sqrt(terms[2]), np.random.default_rng(0)
    shapes = np.array([np.ones(len(quotes)), 3 * distance, 0.3 / np.sqrt(terms[2]), 10 * distance**2])
    few, every = found.hedge["quantity"].reindex(quotes.index, fill_value=0), -found.quotes["hedge"]
    smooth, rough = generator.normal(size=(6, 4)) @ shapes / 3, generator.normal(size=(6, len(quotes))) / 3
    for held, moves in ((few, shapes[:1]), (few, smooth), (every, rough)):
        up, down = (black_price(quotes["vol"].to_numpy() + sign * bump * moves, *terms) for sign in (1, -1))
        bare = np.array([response(move) for move in moves])
        assert np.linalg.norm(bare + (up - down) @ held.to_numpy() / (2 * bump)) < np.linalg.norm(bare) / 10
    assert len(found.hedge) < len(quotes) / 2


KINDS = {
    "fixed": (fst.Merton(0.15, 0.5, -0.2, 0.15), {"fixed": ["jump_std"]}),
    "regimes": (fst.BlackScholes, {"regimes": 2, "switch_jumps": True}),
    "heston": (fst.Heston, {}),
    "mixture": (fst.JumpMixture, {}),
    "close": (fst.JumpMixture, {"piecewise": True}),
    "pieces": (fst.Merton, {"piecewise": True}),
    "overlay": (fst.Heston, {"overlay": True}),
}


@pytest.mark.parametrize(
    "kind", [name if name == "close" else pytest.param(name, marks=pytest.mark.slow) for name in KINDS]
)
def test_every_kind_of_saved_fit_gives_one_risk_by_every_route(kind, tmp_path):
    model, keywords = KINDS[kind]
    for name, surface in (("first", day()), ("later", day(1, spot=101.0))):
        fitted(model, surface, tolerance=1e-9, **keywords).save(tmp_path / name)
    fit, whole = Fit.load(tmp_path / "first"), fst.Portfolio.from_book(EUROPEANS)
    found = book_risk(fit, EUROPEANS, later=tmp_path / "later", spot_moves=[0.01], vol_moves=[0, 0.01])
    exact, totals = fit.greeks(whole, parameters=False), found.totals
    assert_allclose(totals[GREEKS[:5]], [getattr(exact, name) for name in GREEKS[:5]], 1e-3)
    assert totals["volga"] == pytest.approx(float(exact.volga), rel=0.02)
    usual_vanna = totals["vega"] / (100 * 0.2)  # this book's nearly cancels
    assert totals["vanna"] == pytest.approx(float(exact.vanna), abs=0.005 * usual_vanna)
    assert fit.quote_risk(whole)["vega"].sum() == pytest.approx(float(exact.vega), rel=1e-6)
    in_vol = found.ladder.loc[0.01, 0.01] - found.ladder.loc[0.01, 0]
    assert in_vol == pytest.approx(0.01 * (totals["vega"] + totals["vanna"] + 0.005 * totals["volga"]), rel=0.02)
    assert abs(found.pnl["remainder"]) < 0.05 * abs(found.pnl["change"])


@pytest.mark.slow
def test_an_american_has_the_vanna_and_volga_of_black_scholes_on_a_flat_surface():
    fit, strip = fitted(fst.BlackScholes, day(flat=0.25)), fst.American(fst.Put([5.0, 80.0, 100.0, 112.0]), 0.7)
    found, exact = fit.greeks(strip, parameters=False), fst.greeks(strip, fit.model, fit.market, parameters=False)
    for name in GREEKS[4:]:
        own = getattr(exact, name)
        assert_allclose(getattr(found, name), own, atol=0.005 * abs(own).max(), err_msg=name)


def test_market_greeks_are_blacks_on_a_flat_surface():
    fit, strike, time = fitted(fst.BlackScholes, day(flat=0.25)), np.array([85.0, 100.0, 120.0]), 0.7
    found = fit.greeks(fst.European(fst.Call(strike), time), parameters=False)
    d1 = (np.log(100 / strike) + 0.02 * time) / (0.25 * np.sqrt(time)) + 0.25 * np.sqrt(time) / 2
    d2, vega = d1 - 0.25 * np.sqrt(time), 100 * np.exp(-0.01 * time) * norm.pdf(d1) * np.sqrt(time)
    assert_allclose(found.vega, vega, rtol=1e-6)
    assert_allclose(found.vanna, -vega * d2 / (100 * 0.25 * np.sqrt(time)), atol=1e-4)
    assert_allclose(found.volga, vega * d1 * d2 / 0.25, atol=0.01)


@pytest.mark.slow
def test_differences_agree_with_autodiff_and_one_reverse_pass(merton, risk):
    whole = fst.Portfolio.from_book(BOOK)
    exact = merton.greeks(whole, parameters=False)
    assert_allclose(risk.totals[["value", *GREEKS[:5]]], [exact.price, *(getattr(exact, n) for n in GREEKS[:5])], 2e-3)
    assert_allclose(risk.totals[GREEKS[5:]], [exact.vanna, exact.volga], 0.02)
    vegas = merton.quote_risk(whole)["vega"]
    assert_allclose(risk.quotes["vega"], vegas, atol=1e-3 * vegas.abs().max())


@pytest.mark.slow
def test_theta_with_a_fixing_today_needs_no_autodiff(merton, monkeypatch):
    monkeypatch.delattr(Differences, "_by_autodiff")
    options = [fst.Asian(fst.Call(100.0), [0, 0.5, 1]), fst.VarianceSwap([0, 0.5, 1], 0.04, 100.0)]
    found = book_risk(merton, fst.Portfolio(options), spot_moves=[]).trades["theta"]
    assert_allclose(found, [fst.greeks(each, merton.model, merton.market).theta for each in options], rtol=1e-3)


def test_a_trade_at_a_kink_takes_autodiff(merton):
    found = book_risk(merton, fst.Portfolio([fst.European(fst.Call(100.01), 0.0)], [2.0]), spot_moves=[])
    assert list(found.totals) == [0] * 8
    assert found.hedge.empty


def test_the_ladder_is_a_new_fit_and_a_new_price(merton, risk):
    whole = fst.Portfolio.from_book(BOOK)
    for spot, vol in ((-0.2, 0.05), (0.1, -0.02), (0.0, 0.0)):
        model = fitted(merton, day(shift=vol), starts=1).model
        value = fst.price(whole, model, fst.Market(100 * (1 + spot), 0.03, 0.01))
        assert risk.ladder.loc[spot, vol] == pytest.approx(float(value) - risk.totals["value"], abs=0.05)


@pytest.mark.parametrize("moves", [{"spot": 101.0}, {"spot": 99.0}, {"spot": 101.0, "rate": 0.031, "shift": 0.005}])
def test_two_days_are_explained(merton, risk, moves):
    later = fitted(merton, day(1, **moves), starts=1)
    found = book_risk(merton, BOOK, later=later, spot_moves=[])
    pnl, totals, step = found.pnl, risk.totals, moves["spot"] - 100
    after = fst.Portfolio.from_book(BOOK.assign(maturity=BOOK["maturity"] - 1 / 365))
    change = float(fst.price(after, later.model, later.market)) - totals["value"]
    assert pnl["change"] == pytest.approx(change, abs=0.01)
    assert pnl.drop("change").sum() == pytest.approx(pnl["change"], abs=1e-9)
    assert abs(pnl["remainder"]) < 0.05 * abs(change)
    assert pnl["time"] == pytest.approx(totals["theta"] / 365, rel=0.02)
    assert pnl["spot"] == pytest.approx(totals["delta"] * step + totals["gamma"] * step**2 / 2, rel=0.02)
    assert pnl["rates"] == pytest.approx(totals["rho"] * (moves.get("rate", 0.03) - 0.03), rel=0.02, abs=1e-4)
    in_vols = fst.price(after, later.model, merton.market) - fst.price(after, merton.model, merton.market)
    assert pnl["vols"] == pytest.approx(float(in_vols), abs=0.01)
    assert found.trades["pnl_spot"].sum() == pytest.approx(pnl["spot"])


def test_an_expiry_between_the_fits_is_named(merton):
    later = fitted(merton, day(3, spot=103.0), starts=1)
    book = pd.DataFrame({"payoff": ["call"], "strike": 100, "expiry": "2025-03-04"})
    with pytest.warns(UserWarning, match="between the two fits for line 2"):
        found = book_risk(merton, book, later=later, spot_moves=[])
    assert found.totals["value"] + found.pnl["change"] == pytest.approx(3.0)


@pytest.mark.slow
def test_trades_live_from_one_fit_to_the_next(merton):
    """The spot rises from 100 to 103 in a week."""
    later, put = fitted(merton, day(7, spot=103.0), starts=1), fst.European(fst.Put(110.0), 0.5)
    book = [
        fst.KnockOut(put, 101.0, rebate=1.0),
        fst.KnockOut(fst.European(put.payoff, 3 / 365), 90.0, monitoring=[1 / 365, 3 / 365]),
        fst.VarianceSwap([1 / 365], 0.04, past=[90, 110, 95, 100], elapsed=4 / 365),
        fst.Asian(fst.Call(50.0), [7 / 365 - 1e-4, 0.5]),
    ]
    with pytest.warns(UserWarning, match="between the two fits for lines 1, 2, 3"):
        found = book_risk(merton, fst.Portfolio(book), later=later, spot_moves=[]).trades
    realised = (np.diff(np.log([90, 110, 95, 100, 103])) ** 2).sum() * 365 / 5
    asian = fst.price(fst.Asian(fst.Call(50.0), [0.5 - 7 / 365], [103.0]), later.model, later.market)
    assert_allclose(found["price"] + found["pnl_change"], [1, 7, realised - 0.04, asian], atol=1e-3)
    assert list(found["status"]) == ["ok"] * 4


@pytest.mark.slow
def test_a_trade_that_cannot_be_aged_is_named_and_left_out(merton):
    class Choice(fst.European):
        def events(self):
            return [fst.Event(lambda values, at: {"value": at.maximum(values["value"], 5.0)}, 0.5 / 365)]

    book = fst.Portfolio([Choice(fst.Put(100.0), 0.5), fst.Payment(100.0, 0.0)])
    with pytest.warns(UserWarning, match="leaves out line 0|Its change in value is not known. Choice has an Event"):
        found = book_risk(merton, book, later=merton, elapsed=1 / 365, spot_moves=[])
    assert (list(found.trades["status"]), found.pnl["change"]) == (["doubtful", "ok"], 0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"spot_moves": [-10, 10]}, "0.05 is 5%"),
        ({"vol_moves": [np.nan]}, "vol_moves"),
        ({"elapsed": 0.1}, "no effect without"),
        ({"fit": Path(__file__).parents[1] / "data" / "fit_v1.json"}, "format 1, which holds no quotes"),
        ({"book": BOOK.assign(strike=-1)}, "No row of the book has a price. Line 2"),
    ],
)
def test_bad_input_is_named(merton, keywords, message):
    with pytest.raises(ValueError, match=message):
        book_risk(**{"fit": merton, "book": EUROPEANS} | keywords)


def test_fits_in_the_wrong_order_are_refused(merton):
    with pytest.raises(ValueError, match="comes before the first"):
        book_risk(merton, EUROPEANS, later=fitted(merton, day(-1), starts=1))


def test_the_command_writes_everything_and_lists_a_bad_row(merton, tmp_path):
    merton.save(tmp_path / "fit.json")
    fitted(merton, day(1, spot=101.0), starts=1).save(tmp_path / "later.json")
    book = EUROPEANS[:2].assign(id=["<b>", "=1+1"])
    pd.concat([book, book[:1].assign(strike=-5)]).to_csv(tmp_path / "book.csv", index=False)

    def run(flags):
        command = [sys.executable, "-m", "fstjax", "risk", "--fit", "fit.json", "--book", "book.csv", *flags.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    done = run("--later later.json --json --out out.csv --tables all --report risk.html --spot-moves -0.1:0.1:0.02")
    assert (done.returncode, "Line 4 (error)" in done.stderr) == (3, True), done.stderr
    found, expected = json.loads(done.stdout), merton.greeks(fst.Portfolio.from_book(book), parameters=False)
    assert found["totals"]["vega"] == pytest.approx(float(expected.vega), rel=1e-4)
    assert len(found["ladder"]) == len(pd.read_csv(tmp_path / "all" / "ladder.csv")) == 11 * 5
    assert pd.read_csv(tmp_path / "out.csv")["pnl_change"].sum() == pytest.approx(found["pnl"]["change"])
    page = (tmp_path / "risk.html").read_text(encoding="utf-8")
    assert (page.count('src="data:image/png'), "<b>" in page, "Rows with no price" in page) == (3, False, True)
    assert "Totals of 2 trades" in run("--spot-moves none --later later.json --elapsed 1d").stdout
    assert "would overwrite the book" in run("--out book.csv").stderr
