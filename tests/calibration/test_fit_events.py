"""Fits with dated jumps, to quotes whose jump is known."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import Fit, calibrate, objective, read_quotes
from fstjax.calibration.refits import moved
from fstjax.cli import _application

pytestmark = pytest.mark.filterwarnings("ignore::fstjax.calibration.CalibrationWarning")

VOL, EVENT = 0.22, "2025-01-20"
CHANCES, MEANS, STDS = np.array([[0.6, 0.4], [0.04, -0.04], [0.02, 0.035]])
MOVE = float(fst.DatedJump(1.0, CHANCES, MEANS, STDS).implied_move)


def chain(today="2025-01-01"):
    """Black and Scholes's prices in each outcome of the event."""
    rows, growths = [], np.exp(MEANS + STDS**2 / 2) / (CHANCES @ np.exp(MEANS + STDS**2 / 2))
    for expiry in pd.date_range("2025-01-10", periods=5, freq="7D"):
        time, after = (expiry - pd.Timestamp(today)).days / 365, expiry >= pd.Timestamp(EVENT)
        strikes = 100 * np.exp(np.linspace(-2, 2, 15) * np.sqrt(VOL**2 * time + after * 0.002))
        outcomes = zip(growths**after, np.sqrt(VOL**2 + after * STDS**2 / time), strict=True)
        calls = CHANCES @ [oracles.black_scholes(1, 100 * rise, strikes, time, vol, 0.0) for rise, vol in outcomes]
        rows.append(pd.DataFrame({"expiry": str(expiry.date()), "strike": strikes, "call_price": calls}))
    return pd.concat(rows)


def read(today="2025-01-01"):
    return read_quotes(chain(today), date=today, spot=100, rate=0, dividend_yield=0, style="european")


@pytest.fixture(scope="module")
def close():
    return calibrate(fst.JumpMixture, read(), piecewise=True, events=[EVENT], tolerance=1e-11)


@pytest.mark.parametrize("piecewise", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_jump_is_recovered(piecewise, tmp_path):
    calibrate(fst.BlackScholes, read(), events=EVENT, piecewise=piecewise).save(tmp_path / "fit.json")
    fit = Fit.load(tmp_path / "fit.json")
    assert fit.rmse_vol < 1e-5
    assert fit.events["implied_move"][0] == pytest.approx(MOVE, rel=1e-3)
    assert str(fit.events["date"][0]) == EVENT
    assert fit.vol("2025-01-19") == pytest.approx(VOL, abs=1e-4)
    assert fit.sensitivities().shape == (75, len(fit.parameters))


def test_the_close_fit_puts_the_move_on_its_day(close):
    plain = calibrate(fst.JumpMixture, read(), piecewise=True)
    assert plain.events is None
    assert plain.vol("2025-01-19") > VOL + 0.02
    assert any("between the expiries of 2025-01-17 and 2025-01-24" in sentence for sentence in plain.assumptions)
    assert close.vol("2025-01-19") == pytest.approx(VOL, abs=0.002)
    assert close.events["implied_move"][0] == pytest.approx(MOVE, rel=0.03)
    assert close.rmse_vol < plain.rmse_vol
    assert not any("extra move" in sentence for sentence in close.assumptions)
    assert "implied_move" in repr(close)


def test_a_poor_fit_says_that_an_event_would_explain_it():
    fit = calibrate(fst.BlackScholes, read())
    assert "--event" in fit.advice
    assert fit.advice == fit.assumptions[-1]


def test_its_risk_is_what_a_refit_does(close, tmp_path):
    close.save(tmp_path / "fit.json")
    saved, put = Fit.load(tmp_path / "fit.json"), fst.European(fst.Put(97), 20 / 365)
    bump = 1e-4 * (close.quotes["expiry"] == 2).to_numpy()
    up, down = (calibrate(saved, moved(read(), sign * bump), tolerance=1e-11).model for sign in (1, -1))
    change = float(fst.price(put, up, close.market) - fst.price(put, down, close.market)) / 2
    assert saved.quote_risk(put)["vega"] @ bump == pytest.approx(change, rel=0.01)


def test_a_later_fit_keeps_the_date_and_drops_what_has_passed(close):
    later = calibrate(close, read("2025-01-03"))
    assert later.events["time"][0] == pytest.approx(17 / 365)
    table = chain().query("expiry > '2025-01-25'")
    past = read_quotes(table, date="2025-01-21", spot=100, rate=0, dividend_yield=0, style="european")
    assert calibrate(close, past).events is None


@pytest.mark.slow
def test_the_objective_takes_events(close):
    own = objective(fst.JumpMixture, read(), piecewise=True, events=[EVENT])
    assert own(own.fit()) == pytest.approx(float(own.loss(close.model)), rel=1e-6)


def test_the_command_shows_the_implied_move(tmp_path):
    chain().to_csv(tmp_path / "chain.csv", index=False)
    words = "--date 2025-01-01 --spot 100 --rate 0 --dividend-yield 0 --style european --model mixture --piecewise"
    words = ["calibrate", str(tmp_path / "chain.csv"), *words.split(), "--event", EVENT, "--out", str(tmp_path / "fit")]
    assert "implied move" in CliRunner().invoke(_application(), words).stdout
    found = json.loads(CliRunner().invoke(_application(), ["vol", "--fit", words[-1], "--json"]).stdout)
    assert found["events"][0]["implied_move"] == pytest.approx(MOVE, rel=0.03)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (["2024-12-31"], "not after the time of the quotes"),
        (["2025-06-01"], "after the last expiry"),
        ([EVENT, "2025-01-21"], "cannot tell them apart"),
        (["soon"], "must be years"),
    ],
)
def test_events_that_cannot_be_fitted_are_refused(events, words):
    with pytest.raises(ValueError, match=words):
        calibrate(fst.JumpMixture, read(), piecewise=True, events=events)


@pytest.mark.slow
@pytest.mark.optimised
def test_apples_earnings_stay_out_of_the_days_before(shared_quotes):
    surface = read_quotes(shared_quotes / "yahoo/aapl_2025-09-28.csv")
    fit = calibrate(fst.JumpMixture, surface, piecewise=True, events=["2025-10-30"])
    assert fit.vol("2025-10-29") < 0.235
    assert fit.inside_spread >= 0.99
