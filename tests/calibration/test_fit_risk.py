"""A book's risk against fitting again, against autodiff and Black's formulas, and over two days."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.stats import norm

import fstjax as fst
from fstjax.calibration import CalibrationWarning, Fit, book_risk, calibrate, desk_risk, read_quotes
from fstjax.calibration.quotes.black import black_price
from fstjax.trades import revaluation
from fstjax.trades.revaluation import Revaluation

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


def day(days=0, spot=100.0, rate=0.03, shift=0.0, flat=None, centre=None):
    """Quotes of fixed expiries and strikes, on a skew that moves with the forward unless it has a fixed `centre`."""
    date, rows = TODAY + pd.Timedelta(days=days), []
    for expiry in EXPIRIES:
        time, first = (expiry - date).days / 365, (expiry - TODAY).days / 365
        strikes = np.round(100 * np.exp(np.linspace(-0.4, 0.25, 13) * np.sqrt(first)), 1)
        distance = np.log(strikes / (centre or spot)) - (rate - 0.01) * time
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


@pytest.mark.parametrize("local", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["close", "local"])
def test_sticky_strike_greeks_are_blacks_and_those_of_a_new_fit(local):
    def close(spot):
        fit = fitted(fst.JumpMixture, day(spot=spot, centre=100.0), piecewise=True, tolerance=1e-9)
        return fit.local_volatility() if local else fit

    fit, time = close(100.0), (EXPIRIES[2] - TODAY).days / 365
    note = fst.Autocallable([0.3, 0.6, 0.9, 1.2], 0.02, 100, 80, 70, 100, monitoring=[1.2], notional=100)
    options = [fst.European(fst.Put(92.0), time), *[note] * local]
    found = book_risk(fit, fst.Portfolio(options), spot_moves=[]).trades
    deviation = fit.vol(time, strike=92.0) * np.sqrt(time)
    d1, kept = (np.log(100 / 92) + 0.02 * time) / deviation + deviation / 2, np.exp(-0.01 * time)
    assert found["sticky_strike_delta"][0] == pytest.approx(-kept * norm.cdf(-d1), rel=0.005)
    assert found["sticky_strike_gamma"][0] == pytest.approx(kept * norm.pdf(d1) / (100 * deviation), rel=0.02)
    assert found["delta"][0] > found["sticky_strike_delta"][0] + 0.04
    if local:
        down, up = (float(fst.price(note, each.model, each.market)) for each in map(close, (99.5, 100.5)))
        assert found["sticky_strike_delta"][1] == pytest.approx(up - down, rel=0.01)
    else:
        one = fit.greeks(options[0], parameters=False, sticky="strike")
        assert_allclose([one.delta, one.gamma], found.loc[0, ["sticky_strike_delta", "sticky_strike_gamma"]], 0.005)


def test_a_model_that_cannot_keep_vols_at_their_strikes_says_so(risk):
    assert risk.smile_followed < 0.75
    assert any("may be far from Black's" in note for note in risk.notes)


def test_the_hedge_has_dates_and_the_deltas_of_its_options(merton, risk):
    assert list(risk.expiries) == list(EXPIRIES.strftime("%Y-%m-%d"))
    puts = risk.hedge[~risk.hedge["is_call"]]
    found = book_risk(merton, puts[["expiry", "strike", "quantity"]].assign(payoff="put"), spot_moves=[]).trades
    assert_allclose(found["delta"] * found["quantity"], puts["delta"], 1e-4)


def test_a_book_ages_with_no_second_fit(merton, risk):
    pnl = book_risk(merton, BOOK, elapsed=1 / 365, spot_moves=[]).pnl
    assert pnl["time"] == pnl["change"] == pytest.approx(risk.totals["theta"] / 365, rel=0.02)


def test_several_names_add_up_and_a_row_with_no_fit_is_left_out(merton, risk):
    book = pd.concat([BOOK.assign(underlying="A"), BOOK.assign(underlying="B", quantity=-2 * BOOK["quantity"])])
    others = pd.DataFrame({"style": ["stock", "cash", "stock"], "underlying": ["A", None, "C"], "quantity": [3, 50, 1]})
    with pytest.warns(UserWarning, match="Line 14: The underlying is 'C'"):
        found = desk_risk({"A": merton, "B": merton}, pd.concat([book, others], ignore_index=True))
    own, total = risk.totals, found.totals.loc["total"]
    assert (list(found.totals.index), found.complete, found.names["A"].complete) == (
        ["A", "B", "cash", "total"],
        False,
        True,
    )
    assert_allclose(found.names["B"].totals, -2 * own)
    assert_allclose(
        total[["value", "cash_delta", "vega"]], [350, 300, 0] - own[["value", "delta", "vega"]] * [1, 100, 1]
    )
    assert_allclose(found.ladder, (-risk.ladder).add(300 * risk.ladder.index, axis=0), atol=1e-6)
    assert found.to_dict()["totals"][-1]["value"] == pytest.approx(found.tables()["trades"]["value"].sum())


def test_a_figure_that_is_not_finite_is_named_and_left_out(merton, risk, monkeypatch):
    def spoiled(*arguments):
        return ((k, own._replace(rho=np.nan) if k == 1 else own) for k, own in slopes(*arguments))

    slopes = Revaluation.slopes
    monkeypatch.setattr(Revaluation, "slopes", spoiled)
    with pytest.warns(UserWarning, match="The sum of the rho leaves out line 3|Its rho is not finite"):
        found = book_risk(merton, BOOK, spot_moves=[])
    rest = risk.trades.drop(1)
    assert (found.complete, found.totals["rho"]) == (False, pytest.approx(rest["rho"] @ rest["quantity"]))


@pytest.mark.slow
def test_a_worst_of_note_has_its_greeks_in_each_name():
    fits = {
        name: fitted(fst.BlackScholes, day(spot=spot, flat=vol))
        for name, spot, vol in (("A", 100.0, 0.2), ("B", 90.0, 0.3))
    }
    row = {"product": "worst-of", "underlying": "A/B", "initial": "100 95", "correlation": "60%", "dates": "6M 1Y"}
    row |= {"coupon": "4%", "autocall": 1, "coupon_barrier": 0.8, "knock_in": None, "strike": 1, "monitoring": None}
    found = desk_risk(fits, pd.DataFrame([row]), spot_moves=[])
    note = fst.Autocallable([0.5, 1], 0.04, 1, 0.8, None, 1, monitoring=None, initial=[100, 95])

    def value(spots=(100, 90), vols=(0.2, 0.3)):
        return float(
            fst.price(note, fst.MultiAsset([*map(fst.BlackScholes, vols)], 0.6), fst.Market(spots, 0.03, 0.01))
        )

    assert list(found.totals["value"]) == pytest.approx([0, 0, value(), value()], abs=2e-5)
    assert found.names["B"].totals["delta"] == pytest.approx(value((100, 90.5)) - value((100, 89.5)), rel=0.01)
    vega = (value(vols=(0.205, 0.3)) - value(vols=(0.195, 0.3))) / 0.01
    assert found.names["A"].buckets.sum(axis=None) == pytest.approx(vega, rel=0.01)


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
def test_a_books_risk_agrees_with_the_greeks_of_its_portfolio(merton, risk):
    whole = fst.Portfolio.from_book(BOOK)
    exact = merton.greeks(whole, parameters=False)
    assert_allclose(risk.totals[["value", *GREEKS[:5]]], [exact.price, *(getattr(exact, n) for n in GREEKS[:5])], 2e-3)
    assert_allclose(risk.totals[GREEKS[5:]], [exact.vanna, exact.volga], 0.02)
    vegas = merton.quote_risk(whole)["vega"]
    assert_allclose(risk.quotes["vega"], vegas, atol=1e-3 * vegas.abs().max())


@pytest.mark.slow
def test_calls_and_puts_share_their_programs_and_keep_their_own_greeks(merton, monkeypatch):
    def kinds(payoff, digital):
        barrier = fst.KnockOut(fst.European(payoff, 0.7), lower=80.0)
        return fst.European(digital, 0.4), fst.American(payoff, 1.1), barrier, fst.Shout(payoff, 0.5)

    options = [*kinds(fst.Call(97.0), fst.DigitalCall(97.0, 100)), *kinds(fst.Put(104.0), fst.DigitalPut(104.0, 100))]
    structures, attempt = set(), revaluation.attempt

    def noted(of_one, inputs, *rest):
        structures.add(jax.tree.structure(inputs[0]))
        return attempt(of_one, inputs, *rest)

    noted.__wrapped__ = attempt.__wrapped__
    monkeypatch.setattr(revaluation, "attempt", noted)
    found = book_risk(merton, fst.Portfolio(options), spot_moves=[]).trades
    assert len(structures) == 4

    def prices(model=merton.model, spot=100.0, rate=0.03):
        return np.array([fst.price(option, model, fst.Market(spot, rate, 0.01)) for option in options])

    up, down = (prices(fitted(merton, day(shift=shift), starts=1).model) for shift in (0.005, -0.005))
    assert_allclose(found["price"], prices(), atol=1e-3)
    assert_allclose(found["delta"], (prices(spot=100.1) - prices(spot=99.9)) / 0.2, atol=1e-3)
    assert_allclose(found["rho"], (prices(rate=0.035) - prices(rate=0.025)) / 0.01, 5e-3, 0.05)
    assert_allclose(found["vega"], (up - down) / 0.01, 5e-3, 0.05)


@pytest.mark.slow
def test_theta_with_a_fixing_today(merton):
    options = [fst.Asian(fst.Call(100.0), [0, 0.5, 1]), fst.VarianceSwap([0, 0.5, 1], 0.04, 100.0)]
    found = book_risk(merton, fst.Portfolio(options), spot_moves=[]).trades["theta"]
    assert_allclose(found, [fst.greeks(each, merton.model, merton.market).theta for each in options], rtol=1e-3)


def test_a_trade_beside_a_kink_has_the_greeks_of_its_side(merton):
    found = book_risk(merton, fst.Portfolio([fst.European(fst.Call(100.01), 0.0)], [2.0]), spot_moves=[])
    assert list(found.totals) == [0] * 10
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


def test_stock_follows_the_spot_from_one_fit_to_the_next(merton):
    later = fitted(merton, day(1, spot=101.0), starts=1)
    found = book_risk(merton, pd.DataFrame({"type": ["stock"], "qty": -3}), later=later, spot_moves=[])
    assert list(found.pnl) == pytest.approx([0, -3, 0, 0, 0, -3])


def test_cash_has_no_risk(merton):
    found = book_risk(merton, pd.DataFrame({"type": ["cash"], "qty": 1e6}), elapsed=1 / 365, spot_moves=[])
    assert list(found.totals) == pytest.approx([1e6] + [0] * 9)
    assert not found.pnl.any()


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
        ({"elapsed": -0.1}, "years >= 0"),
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
