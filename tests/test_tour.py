"""Every verb, contract and command once, in a few minutes. `make test-newest` runs this on the newest dependencies."""

import importlib.metadata
import inspect
import json
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose
from scipy.stats import lognorm
from typer.testing import CliRunner

import fstjax as fst
from fstjax import calibration
from fstjax.cli import _application

pytestmark = pytest.mark.newest

DATA = Path(__file__).parent / "data"
REFERENCES = {c["id"]: c for name in ("prices", "paths") for c in json.loads((DATA / f"{name}.json").read_bytes())}
CASES = ["table2", "table6", "table12", "table17", "conv_vg_bermudan", "haug_up_in_call", "reset_put_bs", "kou_swing"]
CASES += ["heston_bermudan", "piecewise_asian", "kou_phoenix", "kou_cliquet", "kou_lookback", "nig_floating_put"]
CASES += ["kou_forward_start", "kou_variance_swap", "catastrophe_a_european"]
CASES += ["bs_forward", "bs_payment", "bs_delayed", "bs_average_strike"]

MODEL, MARKET, PUT = fst.BlackScholes(0.2), fst.Market(100, 0.05), fst.European(fst.Put(100), 1)
BOOK = pd.DataFrame({"payoff": "put", "strike": [100.0], "maturity": 1.0, "quantity": 2})
NOTE = fst.Autocallable([0.5, 1], 0.02, 100, None, None, 100, monitoring=None)
SURVIVAL = lognorm(0.2 * 0.5**0.5, scale=100 * np.exp(0.03 * 0.5)).cdf(100)  # the chance that NOTE is not called


def put(spot=100.0, vol=0.2):
    return oracles.black_scholes(-1, spot, 100, 1, vol, 0.05)


VEGA = (put(vol=0.2001) - put(vol=0.1999)) / 2e-4
SIGNS = ("call", 1), ("put", -1)
DISCOUNTS = np.exp(-0.05 * np.array([0.5, 1]))
VERBS = {
    "price": lambda: (jax.jit(jax.grad(lambda model: fst.price(PUT, model, MARKET)))(MODEL).sigma, VEGA),
    "estimate settled_grid": lambda: (
        jax.jit(fst.estimate, static_argnames="accuracy")(
            PUT, MODEL, MARKET, accuracy=fst.settled_grid(PUT, MODEL, MARKET)
        ).price,
        put(),
    ),
    "greeks": lambda: (fst.greeks(PUT, MODEL, MARKET).vega, VEGA),
    "solve": lambda: (fst.solve(fst.American(fst.Put(100), 1), MODEL, MARKET).price, 6.09037),
    "implied_vol": lambda: (fst.implied_vol(6.09037, fst.American(fst.Put(100), 1), MARKET), 0.2),
    "density": lambda: (fst.density(90, 1, MODEL, MARKET), lognorm(0.2, scale=100 * np.exp(0.03)).pdf(90)),
    "end_probabilities": lambda: (fst.end_probabilities(NOTE, MODEL, MARKET), [1 - SURVIVAL, SURVIVAL]),
    "fair_coupon": lambda: (
        fst.fair_coupon(NOTE, MODEL, MARKET),
        (1 - DISCOUNTS @ [1 - SURVIVAL, SURVIVAL]) / (DISCOUNTS @ [1, SURVIVAL]),
    ),
    "fair_term": lambda: (fst.fair_term(fst.European(fst.Put(80), 1), "strike", MODEL, MARKET, value=put()), 100),
    "simulate": lambda: (
        jax.jit(jax.grad(lambda model: fst.simulate(PUT, model, MARKET, key=0).price))(MODEL).sigma,
        VEGA,
    ),
    "sample_paths": lambda: (fst.sample_paths([1], fst.BlackScholes(1e-5), MARKET, key=0, paths=3), 100 * np.exp(0.05)),
    "age": lambda: (fst.age(NOTE, [0.5], [101]).paid, 1.02),
    "schedule": lambda: (len(fst.schedule("2024-01-01", "2024-12-31", "1B", calendar="XNYS")), 252),
    "price_book": lambda: (fst.price_book(BOOK, MODEL, MARKET, greeks=False)["price"], put()),
    "to_json from_json": lambda: (fst.from_json(fst.to_json(PUT)).payoff.strike, 100),
    "to_dict from_dict": lambda: (fst.from_dict(fst.to_dict(MODEL)).sigma, 0.2),
    "years": lambda: (fst.years("2025-03-15", "2025-01-01"), 73 / 365),
}
ELSEWHERE = {"cache_programs", "parameter"}  # test_caching.py has the same mark, and every contract declares parameters
COMMANDS = {
    "quotes": ("quotes chain.csv", lambda found: found["spot"], 100),
    "calibrate": ("calibrate chain.csv --model mixture --piecewise", lambda found: found["rmse_vol"] + 1, 1),
    "compare": ("compare chain.csv --model black-scholes --folds 0", lambda found: len(found["models"]), 1),
    "calibrate-many": (
        "calibrate-many chain.csv --out-dir fits --model black-scholes",
        lambda found: found["fits"][0]["sigma"],
        0.2,
    ),
    "price": ("price --fit fit.json --maturity 1 --strike 100", lambda found: found["results"][0]["vega"], VEGA),
    "vol": ("vol --fit fit.json --maturity 1 --delta 0.25", lambda found: found["results"][0]["vols"][0], 0.2),
    "risk": ("risk --fit fit.json --book book.csv --report risk.html", lambda found: found["totals"]["vega"], 2 * VEGA),
}


def test_nothing_is_left_out():
    public = {name: getattr(fst, name) for name in fst.__all__}
    contracts = {name for name, item in public.items() if inspect.isclass(item) and issubclass(item, fst.Contract)}
    assert {REFERENCES[case]["option"]["type"] for case in CASES} == contracts - {"Contract"}
    assert {*" ".join(VERBS).split(), *ELSEWHERE} == {name for name, item in public.items() if inspect.isfunction(item)}
    assert set(COMMANDS) == set(typer.main.get_command(_application()).commands)


def test_the_version_is_no_earlier_releases():
    assert importlib.metadata.version("fstjax") == "0.3.0"


@pytest.mark.parametrize("name", CASES)
def test_contract(name):
    case = REFERENCES[name]
    option, model, market = (fst.from_dict(case[part]) for part in ("option", "model", "market"))
    allowed = case.get("allowed") or option.error_bound() * 100 + case["uncertainty"]
    assert abs(fst.price(option, model, market) - case["value"]) <= allowed


def test_portfolio():
    assert fst.price(fst.Portfolio([PUT, PUT], [3, -1]), MODEL, MARKET) == pytest.approx(2 * put())


def test_greeks_of_an_american():
    """So long a put is all but perpetual, and its value is a power of the spot."""
    power = 2 * 0.2 / 0.15**2
    value = 100 / (1 + power) * (power / (1 + power)) ** power
    found = fst.greeks(fst.American(fst.Put(100), 8), fst.BlackScholes(0.15), fst.Market(100, 0.2), parameters=False)
    assert_allclose([found.delta, found.gamma], [-power * value / 100, power * (power + 1) * value / 1e4], rtol=1e-3)


@pytest.mark.parametrize("verb", VERBS)
def test_verb(verb):
    assert_allclose(*VERBS[verb](), rtol=1e-4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A Black-Scholes chain, its fit and a book."""
    path = tmp_path_factory.mktemp("tour")
    strikes, times = (each.ravel() for each in np.meshgrid(np.linspace(85, 115, 13), [0.5, 1.0]))
    prices = {f"{name}_price": oracles.black_scholes(sign, 100, strikes, times, 0.2, 0.05) for name, sign in SIGNS}
    pd.DataFrame({"spot": 100, "years": times, "strike": strikes} | prices).to_csv(path / "chain.csv", index=False)
    calibration.calibrate(fst.BlackScholes, calibration.read_quotes(path / "chain.csv")).save(path / "fit.json")
    BOOK.to_csv(path / "book.csv", index=False)
    return path


@pytest.mark.parametrize("command", COMMANDS)
def test_command(command, folder, monkeypatch):
    monkeypatch.chdir(folder)
    words, read, expected = COMMANDS[command]
    result = CliRunner().invoke(_application(), [*words.split(), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert read(json.loads(result.stdout)) == pytest.approx(expected, rel=1e-3)


def test_a_fit_in_jax_and_its_report(folder):
    surface = calibration.read_quotes(folder / "chain.csv")
    objective = calibration.objective(fst.BlackScholes, surface)
    assert objective.to_model(objective.fit()).sigma == pytest.approx(0.2, rel=1e-6)
    calibration.write_report(calibration.Fit.load(folder / "fit.json"), folder / "fit.html")
    assert "BlackScholes" in (folder / "fit.html").read_text(encoding="utf-8")
