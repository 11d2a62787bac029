"""Standard errors against repeated noise, and sensitivities against fitting again."""

import numpy as np
import pytest

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate

TRUTH = fst.Merton(0.15, 0.6, -0.15, 0.2)


def test_intervals_cover_the_truth_when_the_noise_is_uneven(surface_of, with_vols):
    exact, generator = surface_of(TRUTH, count=25), np.random.default_rng(0)
    noise = 0.001 * (1 + 10 * np.abs(np.log(exact.quotes["strike"] / 100)))
    fits = [
        calibrate(TRUTH, with_vols(exact, generator.normal(exact.quotes["vol"], noise)), starts=1) for _ in range(120)
    ]
    values, errors = (np.array([fit.parameters[name] for fit in fits]) for name in ("value", "standard_error"))
    covered = np.abs(values - [0.15, 0.6, -0.15, 0.2]) < 1.96 * errors
    assert 0.91 < covered.mean() < 0.985
    np.testing.assert_allclose(errors.mean(0), values.std(0), rtol=0.2)
    np.testing.assert_allclose(np.mean([fit.correlation for fit in fits], 0), np.corrcoef(values.T), atol=0.15)
    assert not any("misfit" in sentence for fit in fits for sentence in fit.assumptions)


@pytest.fixture(scope="module")
def misfit(surface_of):
    """Its large errors make the Gauss-Newton matrix differ from the Hessian."""
    return surface_of(fst.Heston(0.03, 2.0, 0.05, 0.6, -0.7), reach=1000)


@pytest.mark.filterwarnings("ignore:Unidentified")
@pytest.mark.parametrize(
    "keywords",
    [{}, {"loss": "price", "weights": np.arange(52) % 5}, {"robust": 0.005, "penalty": 0.005, "fixed": ["jump_std"]}],
    ids=["vol", "price-weights", "robust-penalty-fixed"],
)
def test_sensitivities_agree_with_bumping_and_refitting(misfit, with_vols, keywords):
    def fitted(bump):
        return calibrate(TRUTH, with_vols(misfit, misfit.quotes["vol"] + bump), starts=1, tolerance=1e-14, **keywords)

    fit, digital = fitted(0), fst.European(fst.DigitalPut(90.0), 0.7)
    sensitivities, risk = fit.sensitivities(), fit.quote_risk(digital)
    for row in (3, 19, 46):
        up, down = (fitted(step * (np.arange(52) == row)) for step in (2e-4, -2e-4))
        bumped = (up.parameters["value"] - down.parameters["value"]) / 4e-4
        np.testing.assert_allclose(sensitivities.loc[row], bumped, atol=5e-3 * bumped.abs().max())
        change = float(fst.price(digital, up.model, fit.market) - fst.price(digital, down.model, fit.market))
        quoted = up.quotes.loc[row, "price"] - down.quotes.loc[row, "price"]
        assert risk.loc[row, "vega"] == pytest.approx(change / 4e-4, rel=1e-2)
        assert risk.loc[row, "hedge"] == pytest.approx(change / quoted, rel=1e-2)
    assert any("misfit" in sentence for sentence in fit.assumptions)


def test_a_parameter_that_no_quote_sees_is_unidentified(surface_of):
    with pytest.warns(CalibrationWarning, match="Unidentified: jump_mean, jump_std"):
        fit = calibrate(fst.Merton, surface_of(fst.BlackScholes(0.2)), fixed={"intensity": 0})
    assert fit.converged
    assert list(fit.parameters["standard_error"].isna()) == [False, True, True, True]


def test_parameters_that_noise_swamps_are_unidentified(surface_of, with_vols):
    exact = surface_of(fst.Kou(0.15, 1.5, 0.1, 40.0, 8.0), times=(2.0,))
    noisy = with_vols(exact, np.random.default_rng(1).normal(exact.quotes["vol"], 0.003))
    with pytest.warns(CalibrationWarning):
        fit = calibrate(fst.Kou, noisy)
    assert "unidentified" in set(fit.parameters["status"])
