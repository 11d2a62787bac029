"""Black-Scholes implied volatility."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from .compiling import compiled
from .contracts.american import American
from .contracts.bermudan import Bermudan
from .contracts.european import European
from .contracts.options import Option
from .contracts.payoffs import Vanilla
from .engine.accuracy import Grid
from .engine.processes import process_of
from .fields import as_array, is_valid, refuse_calendar
from .inputs import broadcast, check_combination, prepare
from .market import Market, has_cash_dividends, retained
from .models.jump_diffusion import BlackScholes
from .pricing import price as model_price

_LOWEST, _HIGHEST = 1e-3, 10.0  # the volatilities searched where there is no closed form
_GRID = Grid(points=4096)  # one size: the price must not jump while the search closes in


def implied_vol(price: ArrayLike, option: Option, market: Market) -> Array:
    """The Black-Scholes volatility at which a European, Bermudan or American call or put is worth `price`.

    Arrays broadcast, and the result is differentiable. It is NaN for each price that has none: one at or below the
    option's value with no volatility, or above its value with any.
    """
    refuse_calendar("price", price)
    contract, _, market = prepare(option, BlackScholes(1.0), market, "standard")
    if not isinstance(contract, European | Bermudan | American) or not isinstance(contract.payoff, Vanilla):
        raise ValueError("implied_vol needs a European, Bermudan or American Call or Put: others have no unique one.")
    return _implied_vol(as_array(price), contract, market)


@compiled
def _implied_vol(price: Array, option: Option, market: Market) -> Array:
    model = BlackScholes(1.0)
    check_combination(option, model, market)
    if isinstance(option, European) and not has_cash_dividends(market):
        volatility = _invert_black(price, *broadcast(_forward_terms, option, model, market))
    else:
        volatility = _invert_pricer(price, option, market)
    return volatility * jnp.where(is_valid((option, market)), 1.0, jnp.nan)


def _forward_terms(option: Option, model: BlackScholes, market: Market) -> tuple[Array, Array, Array, int]:
    assert isinstance(option.payoff, Vanilla)
    bond, share = process_of(model, market).bond_and_share(option.maturity)
    asset = market.spot * share[0] * retained(market, option.maturity)
    return asset, option.payoff.strike * bond[0], option.maturity, option.payoff.sign


def _invert_black(price: Array, asset: Array, cash: Array, time: Array, sign: Array) -> Array:
    """Newton's method on the log of the time value, which is concave: from a lower bound it rises to the root."""
    time_value = price - jnp.maximum(sign * (asset - cash), 0)
    exists = (time_value > 1e-15 * price + 1e-290) & (time_value < jnp.minimum(asset, cash)) & (time > 0)
    side = jnp.where(sign * (asset - cash) > 0, sign, -sign)
    x = jnp.where(exists, -side * jnp.log(asset / cash), 0.0)
    target = jnp.log(jnp.where(exists, time_value / jnp.sqrt(asset * cash), 0.1))

    def newton(s: Array, x: Array, target: Array) -> Array:
        value = jnp.exp(x / 2) * ndtr(x / s + s / 2) - jnp.exp(-x / 2) * ndtr(x / s - s / 2)
        log_slope = -0.5 * ((x / s) ** 2 + s**2 / 4 + jnp.log(2 * jnp.pi))
        return s - (jnp.log(value) - target) * jnp.exp(jnp.log(value) - log_slope)

    fixed_x, fixed = stop_gradient((x, target))
    start = jnp.maximum(-fixed_x / jnp.sqrt(-2 * fixed), jnp.exp(fixed) * jnp.sqrt(2 * jnp.pi))
    root = _iterate(lambda s: newton(s, fixed_x, fixed), start, tolerance=1e-9)
    # Each Newton step taken at the root doubles the number of derivatives that are right.
    root = newton(newton(root, x, target), x, target)
    return jnp.where(exists, root / jnp.sqrt(jnp.where(exists, time, 1.0)), jnp.nan)


def _iterate(step: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    def unsettled(state: tuple[int, Array, Array]) -> Array:
        count, old, new = state
        return (count < 60) & jnp.any(jnp.abs(new - old) > tolerance * new)

    return jax.lax.while_loop(unsettled, lambda s: (s[0] + 1, s[2], step(s[2])), (0, 0 * start, start))[2]


def _invert_pricer(price: Array, option: Option, market: Market) -> Array:
    """Newton's method on the pricer, bisecting whenever it would leave the bracket."""
    quotes = broadcast(lambda option, _, market: (option, market), option, BlackScholes(1.0), market)
    inner = quotes[1].spot.shape
    shape = jnp.broadcast_shapes(price.shape, inner)

    def flatten(leaf: Array) -> Array:
        own = leaf.shape[len(inner) :]
        return jnp.broadcast_to(leaf, shape + own).reshape(-1, *own)

    flat = (jnp.broadcast_to(price, shape).ravel(), *jax.tree.map(flatten, quotes))
    return jax.lax.map(lambda quote: _invert_one(*quote), flat).reshape(shape)


def _invert_one(price: Array, option: Option, market: Market) -> Array:
    def miss(sigma: Array, quote: tuple[Array, Option, Market]) -> Array:
        return model_price(quote[1], BlackScholes(sigma), quote[2], accuracy=_GRID) - quote[0]

    fixed = stop_gradient((price, option, market))
    scale = fixed[2].spot

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, sigma, _, _ = state
        error, vega = jax.jvp(lambda s: miss(s, fixed), (sigma,), (jnp.ones(()),))
        low, high = jnp.where(error > 0, low, sigma), jnp.where(error > 0, sigma, high)
        newton = sigma - error / vega
        return (
            count + 1,
            low,
            high,
            jnp.where((newton >= low) & (newton <= high), newton, jnp.sqrt(low * high)),
            error,
            vega,
        )

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, low, high, _, error, vega = state
        return (count < 50) & (jnp.abs(error) > 1e-8 * vega) & (high > low * (1 + 1e-8))

    start = tuple(jnp.asarray(value) for value in (0, _LOWEST, _HIGHEST, 0.3, 1.0, 0.0))
    _, _, _, root, error, vega = jax.lax.while_loop(unsettled, step, start)
    # Where vega vanishes, as in the exercise region, a whole range of volatilities gives the same price.
    exists = (jnp.abs(error) < 1e-7 * scale) & (vega > 1e-6 * scale)
    if isinstance(option, American):
        exists &= fixed[0] > fixed[1].payoff.value(scale[None]) + 1e-9 * scale
    quote = (jnp.where(exists, price, 0.0), option, market)
    polished, _ = jax.lax.scan(
        lambda s, _: (s - miss(s, quote) * exists / jnp.where(exists, vega, 1.0), None), root, length=2
    )
    return jnp.where(exists, polished, jnp.nan)
