import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fstjax as fst

SIGMAS, SPOTS = np.array([0.3, 0.2]), np.array([100, 95.0])
MARKET = fst.Market(SPOTS, 0.04, [0.02, 0.01])
PATHS = 2_000_000


def pair(correlation, common_jumps=None):
    return fst.MultiAsset([fst.BlackScholes(sigma) for sigma in SIGMAS], correlation, common_jumps)


def margrabe(first=100.0, second=95.0, correlation=0.5, shift=0.0, time=1.0):
    a, b = SIGMAS + shift
    variance = (a**2 + b**2 - 2 * correlation * a * b) * time
    return oracles.black(1, first * np.exp(-0.02 * time), second * np.exp(-0.01 * time), variance)


def spots_after(log_martingales, time=1.0):
    return (SPOTS * np.exp((0.04 - np.array([0.02, 0.01])) * time))[:, None] * np.exp(log_martingales)


def assert_agrees(price, payoffs, largest_error):
    mean, error = oracles.mean_and_error(np.exp(-0.04) * payoffs)
    assert error < largest_error
    assert abs(price - mean) < 3 * error


EXCHANGE = fst.European(fst.Call(0, fst.Spread()), 1)


@pytest.mark.parametrize("correlation", [-0.95, 0.0, 0.95])
def test_margrabe(correlation):
    assert abs(fst.price(EXCHANGE, pair(correlation), MARKET) - margrabe(correlation=correlation)) < 1e-4


def test_a_price_calls_no_lapack_which_would_not_compile_on_one_core():
    assert "lapack" not in jax.jit(fst.price).lower(EXCHANGE, pair(0.5), MARKET).as_text()


@pytest.mark.parametrize("size", [2, 3, 8])
def test_a_correlation_is_refused_just_when_it_has_a_negative_eigenvalue(size):
    rng, assets = np.random.default_rng(size), [fst.BlackScholes(0.2)] * size
    for rank in range(1, size):
        singular = np.corrcoef(rng.normal(size=(size, rank + 1)))
        np.fill_diagonal(singular, 1)
        assert fst.MultiAsset(assets, singular).correlation.shape == (size, size)
        if rank > 1:
            beyond = singular + 1e-6 * (singular - np.eye(size))
            assert np.linalg.eigvalsh(beyond)[0] < -1e-7
            with pytest.raises(ValueError, match="positive semi-definite"):
                fst.MultiAsset(assets, beyond)


def test_margrabes_greeks():
    def slope(name, at, function=margrabe, step=1e-4):
        return (function(**{name: at + step}) - function(**{name: at - step})) / (2 * step)

    greeks = fst.greeks(EXCHANGE, pair(0.5), MARKET)
    gamma = slope("first", 100, lambda first: slope("first", first, step=0.01), 0.01)
    assert_allclose(greeks.delta, [slope("first", 100), slope("second", 95)], rtol=1e-3)
    assert_allclose(greeks.gamma, gamma * np.outer([1, -100 / 95], [1, -100 / 95]), rtol=1e-3)
    assert_allclose([greeks.correlation, greeks.model.correlation], slope("correlation", 0.5), rtol=1e-3)
    assert_allclose([greeks.vega, greeks.theta], [slope("shift", 0), -slope("time", 1)], rtol=1e-3)
    assert abs(greeks.rho) < 1e-4


@pytest.mark.optimised
def test_a_basket_with_a_zero_weight_is_one_asset():
    kou = fst.Kou(0.2, 1, 0.3, 10, 6)
    model, alone = fst.MultiAsset([fst.BlackScholes(0.3), kou], 0.6), fst.Market(95, 0.04, 0.01)
    for style, bound in ((fst.European, 1e-4), (fst.American, 2e-3)):
        basket = fst.price(style(fst.Put(200, fst.Basket([0, 2])), 1), model, MARKET)
        assert abs(basket - 2 * fst.price(style(fst.Put(100), 1), kou, alone)) < bound


def test_best_and_worst_add_up_to_both():
    both = sum(fst.price(fst.European(fst.Call(98, on), 1), pair(0.4), MARKET) for on in (fst.BestOf(), fst.WorstOf()))
    assert abs(both - oracles.black_scholes(1, SPOTS, 98, 1, SIGMAS, 0.04, np.array([0.02, 0.01])).sum()) < 1e-4


def test_any_payoff_under_a_users_joint_exponent():
    class Correlated(fst.JointLevyModel):
        covariance: jnp.ndarray

        def exponent(self, omega):
            return -0.5 * jnp.einsum("i...,ij,j...->...", omega, self.covariance, omega)

        def strips(self):
            return [(-jnp.inf, jnp.inf)] * 2

    option = fst.European(fst.Payoff(lambda s: jnp.maximum(s[0] - s[1], 0)), 1)
    assert abs(fst.price(option, Correlated(jnp.array([[0.09, 0.03], [0.03, 0.04]])), MARKET) - margrabe()) < 1e-4


def test_three_assets():
    sigmas, correlation = np.array([0.3, 0.2, 0.25]), np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
    model = fst.MultiAsset([fst.BlackScholes(sigma) for sigma in sigmas], correlation)
    price = fst.price(
        fst.European(fst.Call(0, fst.Basket([1, -1, 0])), 1), model, fst.Market([100, 95, 7], 0.04, [0.02, 0.01, 0])
    )
    assert abs(price - margrabe()) < 1e-3


def test_monte_carlo_agrees_on_common_jumps():
    rng, means, stds = np.random.default_rng(2), np.array([[-0.2], [-0.05]]), np.array([[0.15], [0.1]])
    count = rng.poisson(1.5, PATHS)
    jumps = (
        count * means
        + np.sqrt(count) * stds * oracles.correlated_normals(rng, 0.8, PATHS)
        - 1.5 * np.expm1(means + stds**2 / 2)
    )
    spots = spots_after(
        SIGMAS[:, None] * oracles.correlated_normals(rng, 0.3, PATHS) - SIGMAS[:, None] ** 2 / 2 + jumps
    )
    model = pair(0.3, fst.CommonJumps(1.5, means[:, 0], stds[:, 0], 0.8))
    price = fst.price(fst.European(fst.Put(95, fst.Basket([0.5, 0.5])), 1), model, MARKET)
    assert_agrees(price, (95 - spots.mean(0)).clip(0), 0.015)


def test_monte_carlo_agrees_on_switching_correlation():
    rng = np.random.default_rng(3)
    clock, in_first = np.zeros(PATHS), np.zeros(PATHS)
    while (clock < 1).any():
        stay = rng.exponential(1 / 2, PATHS)
        in_first += np.minimum(stay, (1 - clock).clip(0))
        clock += stay + rng.exponential(1 / 3, PATHS)
    normals = oracles.correlated_normals(rng, 0.9 * in_first - 0.6 * (1 - in_first), PATHS)
    spots = spots_after(SIGMAS[:, None] * normals - SIGMAS[:, None] ** 2 / 2)
    model = fst.RegimeSwitching([pair(0.9), pair(-0.6)], [[-2, 2], [3, -3]], [1, 0])
    assert_agrees(
        fst.price(fst.European(fst.Call(5, fst.Spread()), 1), model, MARKET), (spots[0] - spots[1] - 5).clip(0), 0.02
    )


def test_monte_carlo_agrees_on_a_barrier_spread():
    rng, logs, alive = np.random.default_rng(4), np.zeros((2, PATHS)), np.ones(PATHS, bool)
    for time in (0.25, 0.5, 0.75, 1):
        logs += SIGMAS[:, None] * oracles.correlated_normals(rng, 0.5, PATHS) / 2 - SIGMAS[:, None] ** 2 / 8
        spread = np.subtract(*spots_after(logs, time))
        alive &= (spread > -10) & (spread < 50)
    option = fst.KnockOut(
        fst.European(fst.Call(5, fst.Spread()), 1), -10, 50, monitoring=[0.25, 0.5, 0.75, 1], on=fst.Spread()
    )
    assert_agrees(fst.price(option, pair(0.5), MARKET), alive * (spread - 5).clip(0), 0.01)


@pytest.mark.optimised
def test_a_continuous_barrier_on_one_asset_of_two():
    option = fst.KnockOut(fst.European(fst.Call(100, fst.Asset(0)), 1), 85, on=fst.Asset(0))
    price = fst.price(option, pair(0.5), fst.Market(SPOTS, 0.04))
    assert abs(price - oracles.down_and_out_call(100, 100, 85, 1, 0.3, 0.04)) < 1e-3


def test_solve_gives_the_surface_and_the_exercise_region():
    # An exchange option is a one-asset option on the ratio, with the second yield as its interest rate.
    market = fst.Market(SPOTS, 0.04, [0.08, 0.01])
    solution = fst.solve(fst.American(fst.Call(0, fst.Spread()), 1), pair(0.5), market, accuracy=fst.Grid(256, 64))
    first, second = np.meshgrid(*solution.spots, indexing="ij")
    one_asset = fst.American(fst.Call(second), 1), fst.BlackScholes(np.sqrt(0.07)), fst.Market(first, 0.01, 0.08)
    ratio = fst.price(*one_asset, accuracy="high")
    assert abs(solution.price - ratio[30, 30]) < solution.error < 2e-3
    assert np.median(np.abs(solution.values[0] - ratio)) < 1e-3
    assert (solution.exercise_region[0] == (ratio < first - second + 1e-9)).mean() > 0.99


def test_a_catastrophe_puts_surface_in_the_losses():
    solution = fst.solve(
        fst.European(fst.CatastrophePut(90, 10), 3), fst.Catastrophe(0.2, 1, 0.02, 5, 3), fst.Market(100, 0.05)
    )
    counts, shape, scale = np.arange(1, 40)[:, None], 25 / 9, 9 / 5
    nodes, weights = np.polynomial.legendre.leggauss(300)
    for lost, value in zip(solution.losses[:-1], solution.values[0, 100, :-1], strict=True):
        losses = 10 - lost + 100 * (nodes + 1)
        density = (stats.poisson.pmf(counts, 3) * stats.gamma.pdf(losses, shape * counts, scale=scale)).sum(0)
        forward = 100 * np.exp(0.15 - 3 * ((1 + 0.02 * scale) ** -shape - 1) - 0.02 * losses)
        assert abs(value - 100 * weights @ (density * oracles.black(-1, forward, 90, 0.12, np.exp(-0.15)))) < 1e-3


@pytest.mark.optimised
def test_a_catastrophe_put_is_exercised_only_past_the_trigger():
    model, market = fst.Catastrophe(0.2, 1, 0.02, 5, 5), fst.Market(100, 0.05)
    solution = fst.solve(fst.American(fst.CatastrophePut(90, 10), 3), model, market)
    assert not solution.exercise_region[..., :-1].any()
    assert (solution.exercise_region[0, :, -1] == (solution.spots <= solution.boundary[0, 0])).all()
    assert abs(solution.values[0, 100, -1] - fst.price(fst.American(fst.Put(90), 3), model, market)) < 1e-3


@pytest.mark.parametrize("correlation", [-1, -0.999, 1])
def test_a_digital_spread_whose_law_is_nearly_a_line_is_right_or_warns(correlation):
    deviation = np.sqrt(0.13 - 0.12 * correlation)
    expected = np.exp(-0.04) * stats.norm.cdf((np.log(100 / 95) - 0.01 - 0.025) / deviation)
    with warnings.catch_warnings(record=True, action="always") as caught:
        price = fst.price(fst.European(fst.DigitalCall(0, 1, fst.Spread()), 1), pair(correlation), MARKET)
    assert abs(price - expected) < (1e-3 if caught and correlation == -1 else 1e-4)
