"""Asking a fit for vols, variance strikes and forwards."""

import json
from importlib.resources import files

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate, read_quotes
from fstjax.cli import _application

TRUTH = fst.Merton(0.18, 0.8, -0.15, 0.12)


@pytest.fixture(scope="module")
def fit(surface_of):
    return calibrate(TRUTH, surface_of(TRUTH), starts=1)


def run(*words):
    return json.loads(CliRunner().invoke(_application(), [*words, "--json"], catch_exceptions=False).stdout)


def test_vols_are_the_quoted_ones_in_any_order(fit):
    quotes = fit.quotes.sample(frac=1, random_state=0)
    assert fit.vol(quotes["maturity"], strike=quotes["strike"]) == pytest.approx(quotes["vol"].to_numpy(), abs=1e-7)
    assert fit.vol("6m") == fit.vol(0.5, strike=fit.market.forward(0.5))
    assert np.isnan(fit.vol(0.1, strike=1000))


def test_a_delta_is_blacks_at_the_strikes_own_vol(fit):
    deltas, times = np.array([-0.01, -0.25, 0.5, 0.1]), np.array([[0.1], [1.5]])
    vols = fit.vol(times, delta=deltas)
    deviations = vols * np.sqrt(times)
    strikes = fit.market.forward(times) * np.exp(deviations**2 / 2 - norm.ppf(deltas % 1) * deviations)
    assert fit.vol(times, strike=strikes) == pytest.approx(vols, abs=1e-9)
    assert (vols[:, 0] > vols[:, 2]).all()


def test_the_variance_strike_is_that_of_the_log_contract(fit):
    exact = 0.18**2 + 2 * 0.8 * (np.expm1(-0.15 + 0.12**2 / 2) + 0.15)
    assert fit.variance_strike([0.2, 1.0]) == pytest.approx([exact, exact], rel=1e-6)


def test_under_the_close_fit_it_is_what_its_vanillas_replicate():
    close = calibrate(
        fst.JumpMixture, read_quotes(files("fstjax.calibration") / "data/synthetic_chain.csv"), piecewise=True
    )
    logs, forward = np.linspace(-8, 4, 4096), float(close.market.forward(0.4))
    puts = fst.price(fst.European(fst.Put(forward * np.exp(logs)), 0.4), close.model, close.market)
    values = puts / close.market.discount(0.4) / forward - np.maximum(np.expm1(logs), 0)
    assert close.variance_strike(0.4) == pytest.approx(2 / 0.4 * np.trapezoid(values * np.exp(-logs), logs), rel=2e-4)


def test_the_forwards_imply_the_carry(fit):
    assert np.allclose(fit.forwards[["rate", "carry", "dividend_yield", "forward_carry"]], [0.03, 0.02, 0.01, 0.02])


def test_past_the_last_expiry_it_says_that_it_extrapolates(fit, tmp_path):
    fit.save(path := str(tmp_path / "fit.json"))
    for ask in (
        lambda: fit.vol(2.5),
        lambda: fit.variance_strike([1, 2.5]),
        lambda: fit.greeks(fst.European(fst.Put(100), 2.5), parameters=False),
    ):
        with pytest.warns(CalibrationWarning, match="extrapolated"):
            ask()
    (book := tmp_path / "book.csv").write_text("payoff,strike,maturity\nput,100,1\nput,100,2.5\n")
    for words in ["--maturity", "2.5", "--strike", "100"], ["--book", str(book)]:
        with pytest.warns(UserWarning, match="extrapolated"):
            run("price", "--fit", path, "--no-greeks", *words)


def test_the_command_gives_the_same(fit, tmp_path):
    fit.save(path := str(tmp_path / "fit.json"))
    (row,) = run("vol", "--fit", path, "--maturity", "6m", "--strike", "90,110")["results"]
    assert [*row["vols"], row["variance_strike"]] == pytest.approx(
        [*fit.vol(0.5, strike=[90, 110]), fit.variance_strike(0.5)]
    )
    shown = CliRunner().invoke(_application(), ["vol", "--fit", path]).stdout
    assert f"{fit.vol(1.0, delta=-0.25):.2%}" in shown
    assert "carry" in shown


def test_dividends_given_beside_a_fit_keep_its_forwards(fit, tmp_path):
    fit.save(path := str(tmp_path / "fit.json"))
    words = [
        "price",
        "--fit",
        path,
        "--maturity",
        "1",
        "--strike",
        "100",
        "--no-greeks",
        "--cash-dividend",
        "0.2:1,0.7:1",
    ]
    with pytest.warns(UserWarning, match="forwards already allow for dividends"):
        market = fst.from_dict(run(*words, "--proportional-dividend", "0.5:0.02")["market"])
    assert len(market.dividends) == 3
    times = fit.expiries["maturity"].to_numpy()
    assert np.asarray(market.forward(times)) == pytest.approx(fit.expiries["forward"].to_numpy(), rel=1e-10)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"maturity": 0}, "after the time of the quotes"),
        ({"maturity": "2025-03-21"}, "today's is not known"),
        ({"maturity": 1, "delta": 25}, "such as 0.25"),
        ({"maturity": 1, "strike": -1}, "strike must be"),
        ({"maturity": 1, "strike": 100, "delta": 0.5}, "not both"),
    ],
)
def test_bad_questions_are_refused(fit, keywords, words):
    with pytest.raises(ValueError, match=words):
        fit.vol(**keywords)
