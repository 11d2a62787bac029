"""The keywords of `calibrate`."""

import jax
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate
from fstjax.calibration.fitting import prices

TRUTH = fst.Merton(0.15, 0.6, -0.15, 0.2)
# Merton's jumps are ill-determined on a surface that it cannot fit.
pytestmark = pytest.mark.filterwarnings("ignore:Unidentified")


def numbers(model):
    return np.array(jax.tree.leaves(model))


@pytest.fixture(scope="module")
def exact(surface_of):
    return surface_of(TRUTH)


@pytest.fixture(scope="module")
def misfit(surface_of):
    """A surface that Merton cannot fit."""
    return surface_of(fst.Heston(0.03, 2.0, 0.05, 0.6, -0.7), reach=1000)


def test_the_minimum_is_the_one_that_scipy_finds_with_the_public_pricer(misfit):
    quotes = misfit.quotes
    calls = fst.European(fst.Call(quotes["strike"].to_numpy()), quotes["maturity"].to_numpy())

    def errors(values):
        prices = fst.price(calls, fst.Merton(*values), misfit.market)
        return np.asarray(fst.implied_vol(prices, calls, misfit.market)) - quotes["vol"].to_numpy()

    other = least_squares(errors, [0.15, 1, -0.1, 0.1], bounds=([0.05, 0, -1, 0.01], 5), xtol=1e-12, ftol=1e-12)
    fit = calibrate(fst.Merton, misfit)
    assert fit.rmse_vol == pytest.approx(np.sqrt(np.mean(other.fun**2)), rel=1e-7)
    np.testing.assert_allclose(numbers(fit.model), other.x, rtol=2e-3)


def test_black_scholes_fits_the_mean_vol_even_where_its_prices_vanish(exact, with_vols):
    distance = np.log(exact.quotes["strike"] / 100) / np.sqrt(exact.quotes["maturity"])
    vols = 0.02 + 0.2 * distance.abs()
    fit = calibrate(fst.BlackScholes, with_vols(exact, vols))
    assert not fit.quotes["resolved"].all()
    assert fit.model.sigma == pytest.approx(vols.mean(), rel=1e-4)
    assert fit.rmse_vol == pytest.approx(vols.std(ddof=0), rel=1e-6)


def test_each_loss_is_best_at_its_own_measure(misfit):
    in_vol, in_price = (calibrate(fst.Merton, misfit, loss=loss) for loss in ("vol", "price"))
    assert in_vol.rmse_vol < in_price.rmse_vol
    assert in_price.rmse_price < in_vol.rmse_price


def test_fixed_and_bounded(exact):
    with pytest.warns(CalibrationWarning, match="At a bound: intensity = 0.4"):
        fit = calibrate(fst.Merton, exact, fixed={"sigma": 0.16}, bounds={"intensity": (None, 0.4)})
    assert fit.converged
    assert fit.model.sigma == 0.16
    assert fit.model.intensity == pytest.approx(0.4, abs=1e-12)
    assert list(fit.parameters["status"]) == ["fixed", "at upper bound", "fitted", "fitted"]
    assert list(fit.parameters["standard_error"].isna()) == [True, True, False, False]


def test_fixed_names_keep_the_values_of_the_start(exact):
    fit = calibrate(fst.Merton(0.3, 0.6, 0.1, 0.1), exact, fixed=["intensity"])
    assert fit.model.intensity == 0.6
    np.testing.assert_allclose(numbers(fit.model), numbers(TRUTH), rtol=1e-5)


def test_spread_weights_discount_wide_quotes(exact, with_vols):
    wide = np.arange(len(exact.quotes)) % 4 == 0
    surface = with_vols(exact, exact.quotes["vol"] + 0.02 * wide, spread=np.where(wide, 0.1, 0.002))
    by_spread, equal = calibrate(fst.Merton, surface), calibrate(fst.Merton, surface, weights="equal")
    assert by_spread.settings["weights"] == "spread"
    assert by_spread.inside_spread == 1
    assert abs(by_spread.model.sigma - 0.15) < 1e-4 < 1e-3 < abs(equal.model.sigma - 0.15)


def test_a_robust_loss_and_a_zero_weight_both_shrug_off_a_bad_quote(exact, with_vols):
    bad = np.arange(len(exact.quotes)) == 20
    surface = with_vols(exact, exact.quotes["vol"] + 0.2 * bad)
    fits = [calibrate(fst.Merton, surface, **k) for k in ({}, {"robust": 0.001}, {"weights": 1.0 - bad})]
    plain, robust, left_out = (np.abs(numbers(fit.model) / numbers(TRUTH) - 1).max() for fit in fits)
    assert left_out < 1e-5
    assert robust < plain / 50
    assert (fits[2].quotes_used, fits[2].dropped) == (51, {"zero weight": 1})


def test_a_penalty_pulls_toward_the_start(exact):
    yesterday = fst.Merton(0.18, 0.3, -0.25, 0.25)
    fits = [calibrate(yesterday, exact, penalty=penalty) for penalty in (0, 0.01, 10)]
    distances = [np.linalg.norm(numbers(fit.model) / numbers(yesterday) - 1) for fit in fits]
    assert distances[0] > distances[1] > 100 * distances[2]
    assert fits[0].rmse_vol < 1e-7 < fits[1].rmse_vol < fits[2].rmse_vol


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_other_optimisers_reach_the_same_minimum(misfit, optimizer):
    fit = calibrate(fst.Merton(0.15, 1, -0.1, 0.1), misfit, optimizer=optimizer, starts=1, fixed=["jump_std"])
    assert fit.converged
    assert fit.rmse_vol == pytest.approx(calibrate(fst.Merton, misfit, fixed={"jump_std": 0.1}).rmse_vol, rel=1e-6)


@pytest.mark.parametrize("keywords", [{"max_steps": 1}, {"optimizer": optax.sgd(1e-6), "max_steps": 20}])
def test_a_fit_that_did_not_converge_says_so(misfit, keywords):
    with pytest.warns(CalibrationWarning) as caught:
        fit = calibrate(fst.Merton, misfit, **keywords)
    assert not fit.converged
    assert "did not converge" in str(caught[0].message)
    assert "NOT CONVERGED" in repr(fit)
    with pytest.raises(ValueError, match="only at a minimum"):
        fit.sensitivities()


def test_a_seed_repeats_and_another_finds_the_same_minimum(misfit):
    first, again, other = (calibrate(fst.Merton, misfit, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(numbers(first.model), numbers(again.model))
    assert other.rmse_vol == pytest.approx(first.rmse_vol, rel=1e-7)


def test_another_surface_runs_the_same_program(exact, surface_of):
    larger = surface_of(TRUTH, times=np.geomspace(0.1, 2, 11), count=45)
    calibrate(fst.Merton, exact)
    programs = prices._block._cache_size()
    calibrate(fst.Merton, larger, loss="price", fixed={"sigma": 0.15})
    assert prices._block._cache_size() == programs


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        ("kou", {}, "must be a one-asset model"),
        (fst.RegimeSwitching, {}, "regimes=2"),
        (fst.Heston, {"regimes": 2}, "Heston cannot be a regime"),
        (fst.Kou, {"regimes": 0}, "regimes must be a whole number"),
        (fst.Kou, {"switch_jumps": True}, "two or more regimes"),
        (fst.Kou, {"loss": "vega"}, "loss must be"),
        (fst.Kou, {"weights": "spread"}, "need bids and asks"),
        (fst.Kou, {"weights": [1, 2]}, "52 finite numbers"),
        (fst.Kou, {"weights": np.arange(52) < 3}, "3 quotes cannot determine 5"),
        (fst.Kou, {"robust": True}, "robust must be a finite number"),
        (fst.Kou, {"penalty": 0.1}, "needs a model to pull toward"),
        (fst.Kou, {"starts": 0}, "starts must be a whole number"),
        (fst.Kou, {"optimizer": "adam"}, "optax optimiser"),
        (fst.Kou, {"fixed": {"lambda": 1}}, "Its parameters are: sigma, intensity"),
        (fst.Kou, {"fixed": {"eta_up": 0.5}}, r"valid range is \(1, inf\)"),
        (fst.Kou, {"fixed": ["sigma"]}, "no value to be fixed at"),
        (fst.Kou, {"fixed": {"sigma": 0.1}, "bounds": {"sigma": (0.2, 1)}}, "outside the bounds"),
        (fst.Kou, {"bounds": {"sigma": (0.3, 0.2)}}, "no room"),
        (fst.Kou, {"bounds": {"sigma": 0.3}}, "must be a pair"),
        (fst.Kou, {"regimes": 2, "fixed": {"initial": [0.5, 0.2]}}, "sum to 1"),
        (fst.NIG, {"fixed": {"alpha": 2, "beta": -3}}, "NIG.beta must be"),
    ],
)
def test_bad_arguments_are_named(exact, model, keywords, message):
    with pytest.raises(ValueError, match=message):
        calibrate(model, exact, **keywords)
