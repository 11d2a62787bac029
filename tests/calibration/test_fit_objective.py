"""The calibration as pure JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fstjax as fst
from fstjax import calibration

pytestmark = pytest.mark.filterwarnings("ignore::fstjax.calibration.CalibrationWarning")

TRUTH = fst.Merton(0.18, 0.8, -0.15, 0.12)


@pytest.fixture(scope="module")
def surface(surface_of, with_vols):
    exact = surface_of(TRUTH)
    return with_vols(exact, exact.quotes["vol"].to_numpy() + 0.002 * np.sin(np.arange(len(exact.quotes))))


@pytest.mark.parametrize("keywords", [{}, {"loss": "price", "robust": 0.02, "penalty": 0.01}])
def test_it_is_the_calibrators_own_loss(surface, keywords):
    fit, objective = (pose(TRUTH, surface, **keywords) for pose in (calibration.calibrate, calibration.objective))
    local = fit._solved.objective(fit._solved.point)
    assert jax.jit(objective)(objective.from_model(fit.model)) == pytest.approx(local.value, rel=1e-7)


def test_any_numbers_are_a_valid_model_with_a_finite_gradient(surface):
    objective = calibration.objective(fst.NIG, surface)
    free = np.vstack(
        [10 * np.random.default_rng(0).standard_normal((20, 3)), objective.from_model(fst.NIG(900, 0, 0.01))]
    )
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(objective)))(free)
    assert np.isfinite(values).all()
    assert np.isfinite(gradients).all()
    for saved in (fst.to_dict(objective.to_model(each)) for each in free):
        assert fst.to_dict(fst.from_dict(saved)) == saved  # the constructor refuses an invalid model


def test_whole_fits_map_and_differentiate(surface):
    objective, fit = calibration.objective(fst.Merton, surface), calibration.calibrate(fst.Merton, surface)
    option = fst.European(fst.DigitalPut(90), 0.7)

    def price(vols):
        return fst.price(option, objective.to_model(objective.fit(vols=vols)), fit.market)

    prices, risks = jax.jit(jax.vmap(jax.value_and_grad(price)))(objective.vols + np.array([[0], [1e-4], [-1e-4]]))
    assert prices[0] == pytest.approx(float(fst.price(option, fit.model, fit.market)), rel=1e-4)
    assert np.asarray(risks[0]) == pytest.approx(fit.quote_risk(option)["vega"].to_numpy(), abs=1e-3)
    assert risks[0].sum() == pytest.approx(float(prices[1] - prices[2]) / 2e-4, rel=0.01)


def test_the_default_step_is_traceable_and_keeps_to_its_bounds():
    optimizer = optax.chain(calibration.levenberg_marquardt(upper=jnp.array([0.5, np.inf])))

    def residuals(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def step(carry, _):
        x, state = carry
        r, jacobian = residuals(x), jax.jacfwd(residuals)(x)
        update, state = optimizer.update(r @ jacobian, state, x, value=r @ r / 2, curvature=jacobian.T @ jacobian)
        return (optax.apply_updates(x, update), state), None

    start = jnp.array([-1.2, 1.0])
    (x, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=60)
    assert np.asarray(x) == pytest.approx([0.5, 0.25], abs=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: optax.lookahead(optax.adam(0.05), 5, 0.5),
        lambda: optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01)),
        lambda: optax.contrib.sophia(0.05),
        lambda: optax.inject_hyperparams(optax.lbfgs)(),
    ],
)
def test_an_optimiser_that_cannot_be_driven_is_refused(surface, optimizer):
    with pytest.raises(ValueError, match=r"calibration\.objective"):
        calibration.calibrate(fst.BlackScholes, surface, optimizer=optimizer())
