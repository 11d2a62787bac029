"""The calibration as pure JAX functions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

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


def rosenbrock(params):
    x, (y,) = params["x"], params["rest"]
    return jnp.array([10 * (y - x**2), 1 - x])


@pytest.mark.parametrize("wrap", [optax.chain, lambda inner: optax.MultiSteps(inner, 2)], ids=["chain", "multi"])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_default_step_keeps_optaxs_contract(wrap, dtype):
    start = {"x": jnp.asarray(-1.2, dtype), "rest": jnp.ones(1, dtype)}
    optimizer = wrap(calibration.levenberg_marquardt(upper={"x": 0.5, "rest": np.inf}))

    def step(carry, _):
        params, state = carry
        flat, unravel = ravel_pytree(params)
        slopes = jax.jacfwd(lambda flat: rosenbrock(unravel(flat)))(flat)
        value, grad = jax.value_and_grad(lambda params: (rosenbrock(params) ** 2).sum() / 2)(params)
        updates, state = optimizer.update(grad, state, params=params, value=value, curvature=slopes.T @ slopes)
        assert jax.tree.map(jax.typeof, updates) == jax.tree.map(jax.typeof, params)
        return (optax.apply_updates(params, updates), state), None

    (end, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=120)
    assert [end["x"], end["rest"][0]] == pytest.approx([0.5, 0.25], abs=1e-5)


def test_the_default_step_takes_a_hessian_as_jax_gives_it():
    def loss(params):
        return ((params["a"] - np.array([1, -1])) ** 2).sum() + (params["b"] - params["a"][0]) ** 2

    params, optimizer = {"a": jnp.zeros(2), "b": jnp.zeros(())}, calibration.levenberg_marquardt(damping=0)
    known = {"value": loss(params), "curvature": jax.hessian(loss)(params)}
    updates, _ = optimizer.update(jax.grad(loss)(params), optimizer.init(params), params, **known)
    assert loss(optax.apply_updates(params, updates)) < 1e-20
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(params, optimizer.init(params), **known)


def test_a_plateau_is_no_minimum(surface):
    wild, objective = fst.Merton(5, 500, -3, 3), calibration.objective(fst.Merton, surface)
    assert jnp.isnan(objective.fit(objective.from_model(wild))).all()
    assert "no parameter moves the prices" in calibration.calibrate(wild, surface, starts=1).warnings[0]


def test_the_loss_of_a_model_is_traced_and_is_not_periodic(surface):
    objective = calibration.objective(fst.Merton, surface, bounds={"sigma": (0.1, 0.2)})

    @jax.jit
    def both(model):
        return jax.value_and_grad(objective.loss)(model), objective(objective.from_model(model))

    ((inside, _), same), ((outside, slopes), nearest) = both(TRUTH), both(fst.Merton(0.3, 0.8, -0.15, 0.12))
    assert inside == pytest.approx(float(same))
    assert outside > 4 * nearest
    assert slopes.sigma > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keywords"),
    [(fst.JumpMixture, {"piecewise": True}), (fst.Merton, {"piecewise": True}), (fst.Heston, {"overlay": True})],
    ids=["mixture", "family", "overlay"],
)
def test_a_gradient_through_a_fit_by_pieces_is_what_a_refit_does(surface, model, keywords):
    objective = calibration.objective(model, surface, **keywords)
    note = fst.Autocallable([0.5, 1, 1.5], 0.02, 100, 80, 70, 100, monitoring=[1.5])
    free, bump = objective.fit(), 1e-4 * (1 + np.log(surface.quotes["strike"].to_numpy() / 100))
    fit = calibration.calibrate(model, surface, **keywords)
    assert objective(free) == pytest.approx(float(objective.loss(fit.model)), rel=1e-3)

    def price(vols):
        return fst.price(note, objective.to_model(objective.fit(free, vols)), surface.market)

    change = float(price(objective.vols + bump) - price(objective.vols - bump)) / 2
    assert jax.grad(price)(objective.vols) @ bump == pytest.approx(change, rel=0.01)
