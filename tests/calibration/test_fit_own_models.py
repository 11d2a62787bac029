"""Fits of researchers' models: networks, transforms and sums of variances."""

from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from own_model import FragileHeston, Neural, TwoSidedJumps

import fstjax as fst
from fstjax.calibration import Fit, calibrate, objective, read_quotes

pytestmark = pytest.mark.filterwarnings("ignore::fstjax.calibration.CalibrationWarning")


@pytest.fixture(scope="module")
def surface(surface_of):
    return surface_of(fst.Merton(0.18, 0.8, -0.15, 0.12))


def test_a_networks_weights_may_change_sign(surface):
    model = Neural(jax.random.key(0))
    own = objective(model, surface)
    negated = jax.tree.map(lambda leaf: -leaf if isinstance(leaf, jax.Array) else leaf, model)
    assert np.allclose(own.to_model(own.from_model(negated)).net.layers[0].weight, negated.net.layers[0].weight)


@pytest.mark.slow
def test_a_fit_of_a_network_is_saved_whole(surface, tmp_path):
    fit = calibrate(Neural(jax.random.key(0)), surface, optimizer=optax.adam(0.05), max_steps=300)
    assert fit.rmse_vol < calibrate(fst.BlackScholes, surface).rmse_vol / 3
    fit.save(tmp_path / "fit.json")
    loaded = Fit.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.vol(0.5) == fit.vol(0.5)
    assert loaded._solved.values == pytest.approx(fit.parameters["value"].to_numpy())


def test_a_network_goes_to_json_unless_its_activation_is_the_users():
    model, omega = Neural(jax.random.key(1)), np.array([0.3, 2 - 0.5j])
    assert np.array_equal(fst.from_json(fst.to_json(model)).exponent(omega), model.exponent(omega))
    with pytest.raises(ValueError, match=r"Neural\.net\.activation cannot be written"):
        fst.to_json(Neural(jax.random.key(1), activation=lambda x: x))


def test_a_plain_field_that_is_kept_positive_is_named(surface):
    fit = calibrate(TwoSidedJumps(0.2, 0.1), surface, bounds={"size": (-1, 1)}, starts=1)
    assert any(sentence.startswith("Kept positive, as at the start: sigma.") for sentence in fit.assumptions)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_transform_model_is_recovered(surface_of):
    truth = 0.03, 2.0, 0.05, 0.5, -0.6
    start, surface = FragileHeston(0.04, 1.0, 0.04, 0.3, -0.3, 3000.0), surface_of(fst.Heston(*truth), reach=1000)
    fit = calibrate(start, surface, fixed=["limit"], starts=1)
    assert fit.parameters["value"].to_numpy()[:5] == pytest.approx(truth, rel=1e-4)
    american = read_quotes(Path(__file__).parents[1] / "data" / "quotes" / "yahoo_reply.json")
    fit = calibrate(start, american, fixed=["limit"], starts=1)
    assert fit.quotes["premium"].max() > 0
    assert any("prices only Europeans" in sentence for sentence in fit.assumptions)


@pytest.mark.slow
@pytest.mark.optimised
def test_two_variances_fit_the_dax_better_than_one(shared_quotes, tmp_path):
    start = fst.Sum([fst.Heston(0.1, 15, 0.02, 3, -0.5), fst.Heston(0.05, 1, 0.05, 0.5, -0.6)])
    fit = calibrate(start, read_quotes(shared_quotes / "surfaces/dax_2002-07-05_long.csv"), starts=1)
    assert fit.rmse_vol < 0.012  # one has 0.0132
    fit.save(tmp_path / "fit.json")
    assert Fit.load(tmp_path / "fit.json").to_dict() == fit.to_dict()
