"""Fits by pieces, and overlays."""

import dataclasses
import functools
import json
import logging
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import simulation
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import Fit, calibrate, compare, read_quotes, write_report
from fstjax.calibration.fitting.piecewise.kernel import Kernel, Rows
from fstjax.calibration.fitting.targets import targets_of
from fstjax.cli import _application

pytestmark = pytest.mark.filterwarnings("ignore::fstjax.calibration.CalibrationWarning")

BATES = fst.Bates(0.03, 2, 0.05, 0.6, -0.7, 0.3, -0.15, 0.1)


@pytest.fixture(scope="module")
def surface(surface_of, with_vols):
    exact = surface_of(BATES, times=(0.1, 0.25, 0.5, 1.0, 2.0), count=21)
    return with_vols(exact, exact.quotes["vol"].to_numpy(), spread=0.004)


@pytest.fixture(scope="module")
def fit(surface):
    return calibrate(fst.JumpMixture, surface, piecewise=True)


def test_the_kernel_gives_the_prices_of_a_transform(surface):
    targets = targets_of(surface.quotes, np.ones(len(surface.quotes)))
    kernel = Kernel(rows := Rows(targets), targets.strike, reach=80)
    transforms = jnp.exp(BATES.log_transform(kernel.omega, rows.times[:, None]))
    for values in kernel.time_values(transforms), kernel.table(transforms, kernel.omega[None])[0]:
        assert np.asarray(rows.gathered(values)) == pytest.approx(targets.value, abs=1e-9)


def test_the_close_fit_is_inside_every_spread(fit):
    assert fit.converged
    assert fit.inside_spread == 1
    assert not fit.warnings
    assert fit.advice is None
    assert np.abs(fit.expiries[["atm_error", "skew_error"]].to_numpy()).max() < 5e-4
    assert len(repr(fit).splitlines()) < 10


def test_another_optimiser_nears_the_same_fit(fit, surface):
    found = calibrate(fst.JumpMixture, surface, piecewise=True, optimizer=optax.lbfgs(), max_steps=300)
    assert found.inside_spread == 1
    assert np.abs(found.quotes["model_vol"] - fit.quotes["model_vol"]).max() < 1e-3


def test_tomorrows_chain_compiles_nothing(fit, surface, caplog):
    tomorrow = surface.select(min_maturity=0.2, max_moneyness=1.2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert calibrate(fst.JumpMixture, tomorrow, piecewise=True).inside_spread == 1
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


def test_a_family_by_pieces_finds_the_term_structure(surface, with_vols):
    times, sigmas = surface.expiries["maturity"].to_numpy(), np.array([0.3, 0.25, 0.2, 0.22, 0.18])
    vols = np.sqrt(np.cumsum(sigmas**2 * np.diff(times, prepend=0)) / times)
    found = calibrate(fst.BlackScholes, with_vols(surface, vols[surface.quotes["expiry"]]), piecewise=True)
    assert found.converged
    assert found.term_structure["vol"].to_numpy() == pytest.approx(sigmas, abs=5e-4)
    assert np.abs(found.term_structure[["skew", "jump_variance"]].to_numpy()).max() < 1e-12


def test_the_term_structure_holds_the_cumulants(fit):
    piece, row = fit.model.models[2], fit.term_structure.iloc[2]
    jumps = piece.intensities @ (piece.jump_means**2 + piece.jump_stds**2)
    third = piece.intensities @ (piece.jump_means**3 + 3 * piece.jump_means * piece.jump_stds**2)
    total = float(jumps + piece.sigma**2)
    assert list(row[["vol", "skew", "jump_variance"]]) == pytest.approx(
        [total**0.5, float(third) / total**1.5, float(jumps)]
    )


@pytest.mark.parametrize("model", [fst.JumpMixture, fst.Merton])
def test_quote_risk_is_what_a_refit_does(surface, with_vols, model):
    def fitted(start, vols):
        moved = with_vols(surface, vols)
        return calibrate(start, moved, piecewise=True, weights="equal", tolerance=1e-10, starts=1)

    vols, option = surface.quotes["vol"].to_numpy(), fst.Asian(fst.Put(97), [0.3, 0.6, 0.9])
    base, bump = fitted(model, vols), 1e-3 * (surface.quotes["expiry"] == 2).to_numpy()
    up, down = (fst.price(option, fitted(base, vols + sign * bump).model, base.market) for sign in (1, -1))
    assert base.quote_risk(option)["vega"] @ bump == pytest.approx(float(up - down) / 2, rel=0.01)


def test_a_penalty_holds_the_fit_near_yesterdays(fit, surface, with_vols, tmp_path):
    fit.save(tmp_path / "fit.json")
    saved = Fit.load(tmp_path / "fit.json")
    assert saved.to_dict() == fit.to_dict()
    noise = 0.001 * np.random.default_rng(0).standard_normal(len(surface.quotes))
    today = with_vols(surface, surface.quotes["vol"].to_numpy() + noise, spread=0.004)
    free, held = (calibrate(saved, today, penalty=penalty) for penalty in (0, 0.05))
    moves = [np.abs(each.term_structure["skew"] - fit.term_structure["skew"]).max() for each in (free, held)]
    assert moves[1] < moves[0] / 2
    assert held.inside_spread > 0.85


def test_an_overlay_has_the_split_that_was_set(surface, tmp_path):
    found = calibrate(fst.Heston, surface, overlay=True, split=0.4)
    assert isinstance(found.model.models[0], fst.Heston)
    assert found.inside_spread > 0.98
    assert found.term_structure["split"].to_numpy() == pytest.approx(0.4, abs=0.08)
    assert calibrate(found, surface, starts=1).settings["split"] == 0.4
    write_report(found, tmp_path / "fit.html")
    assert all(word in (tmp_path / "fit.html").read_text(encoding="utf-8") for word in ("Densities", "Pieces", "kappa"))


def test_a_poor_fit_names_a_better_model(surface):
    poor = calibrate(fst.BlackScholes, surface)
    assert "--model mixture --piecewise" in poor.advice
    assert poor.advice in repr(poor)


def test_compare_holds_out_strikes_and_expiries(surface):
    ranking = compare(surface, [fst.BlackScholes, fst.JumpMixture, {"model": fst.JumpMixture, "piecewise": True}])
    assert list(ranking.index) == ["JumpMixture, piecewise", "JumpMixture", "BlackScholes"]
    best = ranking.iloc[0]
    assert best["rmse_vol"] < best["held_out_strikes_rmse_vol"] < best["held_out_expiries_rmse_vol"]


@pytest.mark.parametrize(
    ("model", "keywords", "words"),
    [
        (fst.Heston, {"piecewise": True}, "use overlay=True"),
        (fst.Kou, {"piecewise": True, "regimes": 2}, "use overlay=True"),
        (fst.JumpMixture, {"overlay": True}, "such as Heston"),
        (fst.JumpMixture, {"piecewise": True, "fixed": {"sigma": 0.1}}, "takes no fixed"),
        (fst.JumpMixture, {"piecewise": True, "penalty": 0.01}, "needs a model to pull toward"),
        (fst.Heston, {"overlay": True, "split": 1.5}, "split must be"),
        (fst.Heston, {"split": 0.5}, "no effect"),
    ],
)
def test_what_cannot_be_fitted_is_refused(surface, model, keywords, words):
    with pytest.raises(ValueError, match=words):
        calibrate(model, surface, **keywords)


def test_the_command_shows_a_term_structure_and_starts_from_its_fit(surface, tmp_path):
    columns = {"maturity": "years", "vol": "iv", "bid_vol": "bid_iv", "ask_vol": "ask_iv"}
    surface.quotes[["strike", *columns]].rename(columns=columns).to_csv(tmp_path / "vols.csv", index=False)
    words = ["calibrate", str(tmp_path / "vols.csv"), "--spot", "100", "--rate", "0.03", "--dividend-yield", "0.01"]
    words += ["--style", "european", "--model", "mixture", "--piecewise"]
    shown = CliRunner().invoke(_application(), [*words, "--out", str(tmp_path / "fit.json")]).stdout
    assert "jump variance" in shown
    assert "intensities" not in shown
    again = CliRunner().invoke(
        _application(), [*words, "--start", str(tmp_path / "fit.json"), "--penalty", "0.01", "--json"]
    )
    assert json.loads(again.stdout)["inside_spread"] == 1


CHAINS = {
    "2011": ("cboe/spx_2011-01-24.csv", {}),
    "March 2020": ("cboe/spx_2020-03-22_quotedata.dat", {}),
    "January 2026": ("yahoo/spx_2026-01-30.csv.gz", {}),
    "March 2026": ("cboe/spx_2026-03-14_quotedata.csv", {}),
    "BTC": ("deribit/btc_eth_2025-12-30.csv", {"underlying": "BTC"}),
    "ETH": ("deribit/btc_eth_2025-12-30.csv", {"underlying": "ETH"}),
}


@functools.cache
def close_fit(folder, name):
    return calibrate(fst.JumpMixture, read_quotes(folder / CHAINS[name][0], **CHAINS[name][1]), piecewise=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_real_chains_are_fitted_inside_their_spreads(shared_quotes, name):
    whole = close_fit(shared_quotes, name)
    chain = whole.surface
    assert whole.converged
    assert whole.inside_spread >= 0.95
    held = np.arange(len(chain.quotes)) % 3 == 1
    quotes = calibrate(fst.JumpMixture, chain, piecewise=True, weights=whole.quotes["weight"] * ~held).quotes[held]
    assert quotes["model_price"].between(quotes["bid"], quotes["ask"]).mean() >= 0.93


@pytest.fixture(scope="module")
def january(shared_quotes):
    return close_fit(shared_quotes, "January 2026")


@pytest.mark.slow
@pytest.mark.optimised
def test_heston_with_an_overlay_fits_january(january):
    assert calibrate(fst.Heston, january.surface, overlay=True).inside_spread >= 0.9


@pytest.mark.slow
def test_noise_within_the_spreads_barely_moves_a_barrier(january):
    spot, quotes, rng = january.market.spot, january.surface.quotes, np.random.default_rng(0)
    barrier = fst.KnockOut(fst.European(fst.Put(spot), 1), lower=0.8 * spot)
    for share in rng.uniform(-0.25, 0.25, (2, len(quotes))):
        moved = {name: quotes[name] + share * (quotes["ask"] - quotes["bid"]) for name in ("price", "bid", "ask")}
        again = calibrate(
            fst.JumpMixture, dataclasses.replace(january.surface, quotes=quotes.assign(**moved)), piecewise=True
        )
        change = fst.price(barrier, again.model, again.market) - fst.price(barrier, january.model, january.market)
        assert abs(change) < 5e-4 * spot


@pytest.mark.slow
@pytest.mark.optimised
def test_exotics_under_the_close_fit_meet_their_bounds(january):
    model, market, spot, dates = january.model, january.market, float(january.market.spot), np.arange(1, 13) / 12
    barrier = fst.KnockOut(fst.European(fst.Put(spot), 1), lower=0.8 * spot, monitoring=dates)
    note = fst.Autocallable(dates[2::3], 0.02, spot, 0.8 * spot, 0.7 * spot, spot, monitoring=dates, notional=spot)
    spots = simulation.spots_on(np.random.default_rng(1), model, market, dates, 2_000_000)
    with warnings.catch_warnings(action="error"):
        for contract, bound in ((fst.American(fst.Put(spot), 1), 1e-5), (barrier, 1e-6), (note, 1e-5)):
            price = fst.price(contract, model, market)
            assert abs(price - fst.price(contract, model, market, accuracy="high")) < bound * spot
            if not isinstance(contract, fst.American):
                assert simulation.agrees(
                    price, simulation.paid(contract, dates, spots, np.asarray(market.discount(dates)))
                )


@pytest.mark.slow
@pytest.mark.optimised
def test_american_quotes_are_fitted_net_of_the_mixtures_premium(shared_quotes):
    chain = read_quotes(shared_quotes / "cboe/aapl_2019-08-25_quotedata.dat")
    found = calibrate(fst.JumpMixture, chain, piecewise=True)
    assert found.converged
    assert found.inside_spread > 0.85
    quote = found.quotes.loc[found.quotes["premium"].idxmax()]
    payoff = (fst.Call if quote["is_call"] else fst.Put)(quote["strike"])
    american = fst.price(fst.American(payoff, quote["maturity"]), found.model, found.market)
    assert american - quote["model_price"] == pytest.approx(quote["premium"], rel=0.02)
