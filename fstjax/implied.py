"""Black-Scholes implied volatility."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._jax.compiling import compiled
from .contracts.american import American
from .contracts.bermudan import Bermudan
from .contracts.european import European
from .contracts.options import Option
from .contracts.payoffs import Vanilla
from .engine.accuracy import Grid
from .fields import as_array, is_valid, refuse_calendar
from .inputs import broadcast, check_combination, prepare
from .market import CashDividend, Market, has_cash_dividends, retained
from .models.jump_diffusion import BlackScholes
from .numerics.black import implied_deviation
from .pricing import price as model_price
from .processes import process_of

_NOISE = 1e-12  # of the larger of the asset and the strike: a smaller time value may be a pricer's rounding
_UNDERFLOW = 1e-290
_LOWEST, _HIGHEST = 1e-3, 10.0  # the volatilities searched where there is no closed form
_GRID = Grid(points=4096)  # one size: the price must not jump while the search closes in
_TOLERANCE = 1e-6  # on the estimate of a volatility's relative error, which errs on the large side
_LEAST_VEGA = 1e-6  # of the spot: with less, a whole range of volatilities gives the same price
_AMPLE_VEGA = 1e-2  # of the spot
_LEAST_TIME_VALUE = 1e-9  # of the spot, over an American's exercise value
_LARGEST_MISS = 1e-7  # of the spot, where the price jumps past a quote
_CHAIN_LENGTH, _CHAIN_WIDTH = 64, 4.0  # in quotes, and in standard deviations: a wider lattice would be coarser
_NODES = 6  # of the polynomial through a quote's nearest solves
_NEAR, _NEARER = 0.25, 0.02  # vega is measured over these shares of the volatility: if it is ample, and if not
_CHANCE = 0.01  # one term of the polynomial can vanish by chance, so this share of the one before counts as error too
_PATIENCE, _MOST_TRIALS = 5, 60  # for one quote: before every other trial bisects, and in all


def implied_vol(price: ArrayLike, option: Option, market: Market) -> Array:
    """The Black-Scholes volatility, such as 0.2, at which an option is worth a given price.

    Arrays broadcast, and the result is differentiable. It is NaN for each price that has none: one at or below the
    option's value with no volatility, or above its value with any. A price within rounding of either has none.

    Args:
        price: In the spot's currency.
        option: A European, Bermudan or American call or put.
        market: The spot, the rates and any dividends.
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
        asset, cash, time, sign = broadcast(_forward_terms, option, model, market)
        noise = _NOISE * jnp.maximum(asset, cash)
        volatility = _invert_black(price, asset, cash, time, sign, noise)
    else:
        volatility = _invert_pricer(price, option, market)
    return volatility * jnp.where(is_valid((option, market)), 1.0, jnp.nan)


def _forward_terms(option: Option, model: BlackScholes, market: Market) -> tuple[Array, Array, Array, int]:
    """Today's values of the asset and of the strike at maturity, the maturity, and the payoff's sign."""
    assert isinstance(option.payoff, Vanilla)
    bond, share = process_of(model, market).bond_and_share(option.maturity)
    asset = market.spot * share[0] * retained(market, option.maturity)
    return asset, option.payoff.strike * bond[0], option.maturity, option.payoff.sign


def _invert_black(price: Array, asset: Array, cash: Array, time: Array, sign: Array, noise: ArrayLike) -> Array:
    """Black's vol, or NaN where the time value is within `noise` of its least or its most."""
    time_value, most = price - jnp.maximum(sign * (asset - cash), 0), jnp.minimum(asset, cash)
    exists = (time_value > noise) & (time_value < most - noise) & (time > 0)
    side = jnp.where(sign * (asset - cash) > 0, sign, -sign)  # not `abs`, whose slope at the money is 0
    distance = jnp.where(exists, side * jnp.log(asset / cash), 0.0)
    deviation = implied_deviation(jnp.where(exists, time_value / jnp.where(side > 0, cash, asset), 0.1), distance)
    return jnp.where(exists, deviation / jnp.sqrt(jnp.where(exists, time, 1.0)), jnp.nan)


class _Quotes(NamedTuple):
    """One quote, or several along a first axis of every array."""

    price: Array
    option: Any
    market: Market

    def at(self, index: ArrayLike) -> "_Quotes":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def struck(self, strike: Array, spot: Array) -> "_Quotes":
        return eqx.tree_at(lambda quotes: (quotes.option.payoff.strike, quotes.market.spot), self, (strike, spot))

    def value(self, sigma: Array) -> Array:
        return model_price(self.option, BlackScholes(sigma), self.market, accuracy=_GRID)

    @property
    def floor(self) -> Array:
        """The price at or below which no volatility is sought."""
        spot, payoff = self.market.spot, self.option.payoff
        if not isinstance(self.option, American):
            return _NOISE * spot
        return jnp.maximum(payoff.sign * (spot - payoff.strike), 0) + _LEAST_TIME_VALUE * spot


def _invert_pricer(price: Array, option: Option, market: Market) -> Array:
    quotes = broadcast(lambda option, _, market: (option, market), option, BlackScholes(1.0), market)
    inner = quotes[1].spot.shape
    shape = jnp.broadcast_shapes(price.shape, inner)

    def flatten(leaf: Array) -> Array:
        own = leaf.shape[len(inner) :]
        return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    if 0 in shape:
        return jnp.zeros(shape)
    return _vols(_Quotes(jnp.broadcast_to(price, shape).ravel(), *jax.tree.map(flatten, quotes))).reshape(shape)


@eqx.filter_custom_jvp
def _vols(quotes: _Quotes) -> Float[Array, " quotes"]:
    """Chain by chain. A chain's quotes differ only in the strike and the spot, so one solve prices them all."""
    count, strike, spot = len(quotes.price), quotes.option.payoff.strike, quotes.market.spot
    length = 1 if has_cash_dividends(quotes.market) else min(count, _CHAIN_LENGTH)
    moneyness, maturity = jnp.log(strike / spot), quotes.option.maturity
    order, terms = jnp.lexsort((moneyness, maturity)), jax.vmap(_proxy_terms)(quotes)
    (black, proxy), (_, slope) = jax.jvp(lambda price: _proxy_vols(price, terms), (quotes.price,), (spot,))
    width, shared = _CHAIN_WIDTH * proxy * jnp.sqrt(maturity), jax.tree.leaves(quotes.struck(0 * spot, 0 * spot)[1:])

    def one_chain(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, vols = state
        own = order[(pending[order].argmax() + jnp.arange(length)) % count]
        member = pending[own] & (jnp.abs(moneyness[own] - moneyness[own[0]]) <= width[own])
        for leaf in shared:
            member &= (leaf[own] == leaf[own[0]]).reshape(length, -1).all(1)
        own = jnp.where(member, own, own[0])
        chain = quotes.at(own[0]).struck(strike[own], spot[own])._replace(price=quotes.price[own])
        found = _chain_vols(chain, [term[own] for term in terms], black[own], proxy[own], slope[own])
        return pending.at[own].set(False), vols.at[own].set(found)

    start = (quotes.price > quotes.floor) & (maturity > 0), quotes.price * jnp.nan
    return jax.lax.while_loop(lambda state: state[0].any(), one_chain, start)[1]


@_vols.def_jvp
def _vols_jvp(primals: tuple[_Quotes], tangents: tuple[_Quotes]) -> tuple[Array, Array]:
    """The implicit function theorem. It is applied at `_vols` itself, so it gives derivatives of every order."""

    def change(terms: tuple[Array, _Quotes, _Quotes]) -> Array:
        vol, quote, tangent = terms
        exists = jnp.isfinite(vol)
        sigma = jnp.where(exists, vol, 1.0)
        _, vega = jax.jvp(quote.value, (sigma,), (jnp.ones(()),))
        _, shift = eqx.filter_jvp(lambda quote: quote.price - quote.value(sigma), (quote,), (tangent,))
        return shift * exists / jnp.where(exists, vega, 1.0)

    vols = _vols(*primals)
    return vols, jax.lax.map(change, (vols, *primals, *tangents))


def _proxy_terms(quote: _Quotes) -> list[Array]:
    """Those of a Black formula that is near one quote's price at every volatility, and the quote's floor."""
    option, market, model = quote.option, quote.market, BlackScholes(1.0)
    asset, cash, time, sign = _forward_terms(option, model, market)
    for paid in market.dividends:
        if isinstance(paid, CashDividend):
            asset -= (paid.time <= time) * paid.amount * process_of(model, market).bond_and_share(paid.time)[0][0]
    # Early exercise can be worth the whole spot or strike, so both terms rise until the formula can be too.
    rise = jnp.maximum(market.spot - asset if sign > 0 else option.payoff.strike - cash, 0)
    return [asset + rise, cash + rise, time, jnp.asarray(sign), quote.floor]


def _proxy_vols(price: Array, terms: list[Array]) -> tuple[Array, Array]:
    """Black's volatility of each price, and a proxy that is nearly linear in the true one.

    Next to an exercise boundary the price leaves its floor as a square, which the proxy's root undoes.
    """
    asset, cash, time, sign, floor = terms
    black, least = _invert_black(jnp.stack([price, floor]), asset, cash, time, sign, _UNDERFLOW)
    in_the_money = floor > 2 * _LEAST_TIME_VALUE * asset
    return black, jnp.sqrt(black**2 - jnp.where(in_the_money, jnp.nan_to_num(least), 0) ** 2)


class _Search(NamedTuple):
    """What the solves so far say of a quote's volatility."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    nodes: Float[Array, "nodes 3"]
    """Of the nearest solves in order, or NaN: the volatility, the miss over the spot and the proxy's relative miss."""
    trial: Float[Array, ""]
    """The volatility to try next. Once the search has ended, it is the answer."""
    error: Float[Array, ""]
    """The relative error of the trial, or -1 once the search has ended."""
    trials: Int[Array, ""]


def _chain_vols(chain: _Quotes, terms: list[Array], black: Array, proxy: Array, slope: Array) -> Array:
    """Solve at the trial volatility with the largest error, and let every quote's search use that solve.

    The `slope` is that of each quote's `proxy` in its price over the spot.
    """

    def solve(search: _Search) -> _Search:
        sigma = search.trial[search.error.argmax()]
        value = chain.value(sigma)
        nodes = sigma + zero, (value - chain.price) / chain.market.spot, _proxy_vols(value, terms)[1] / proxy - 1
        new = jax.vmap(_narrowed)(search, jnp.stack(nodes, 1), value > chain.floor, proxy / slope)
        return jax.tree.map(lambda *both: jax.vmap(jnp.where)(search.error >= 0, *both), new, search)

    zero, first = 0 * chain.price.clip(0, 1), jnp.nan_to_num(black, nan=1.0).clip(_LOWEST, _HIGHEST)
    nodes = zero[:, None, None] + jnp.full((_NODES, 3), jnp.nan)
    start = _Search(zero, zero + jnp.inf, nodes, first, zero + 1, zero.astype(int))
    return jax.lax.while_loop(lambda search: (search.error >= 0).any(), solve, start).trial


def _narrowed(search: _Search, node: Float[Array, " 3"], held: Bool[Array, ""], scale: Float[Array, ""]) -> _Search:
    """After one more solve. One at which the option is exercised, and not `held`, only narrows the bracket.

    The `scale` turns a small miss in the proxy into one in the price.
    """
    sigma, miss, _ = node
    inside, trials = (sigma > search.low) & (sigma < search.high), search.trials + (sigma == search.trial)
    low, high = jnp.where(inside & (miss <= 0), sigma, search.low), jnp.where(inside & (miss > 0), sigma, search.high)
    fresh = held & ~(jnp.abs(search.nodes[:, 0] - sigma) < _TOLERANCE * sigma / 2).any()
    nodes = jnp.vstack([search.nodes, jnp.where(fresh, node, jnp.nan)])
    nodes = nodes[jnp.argsort(jnp.abs(nodes[:, 1]))[:_NODES]]
    vols, misses, proxy_misses = nodes.T
    root, error = _interpolate(vols, proxy_misses)

    converged, closed = error < _TOLERANCE, high < low * (1 + _TOLERANCE)
    _, in_price, in_proxy = (nodes[1] - nodes[0]) / (vols[1] - vols[0])
    vega = jnp.fmin(in_price, scale * in_proxy)  # in a tail, the price's secant is far too steep
    local = (jnp.abs(vols[:2] / root - 1) < jnp.where(vega > _AMPLE_VEGA, _NEAR, _NEARER)).all()
    found = (converged & local) | (closed & (jnp.abs(misses[0]) < _LARGEST_MISS + vega * _TOLERANCE * high))
    answer = jnp.where(found & (vega > _LEAST_VEGA), jnp.where(converged & local, root, vols[0]), jnp.nan)
    ended = found | closed | jnp.isnan(miss) | (high <= _LOWEST) | (low >= _HIGHEST) | (trials >= _MOST_TRIALS)

    trusted = (root > low) & (root < high) & ((trials < _PATIENCE) | (trials % 2 == 0))
    middle = jnp.where(low == 0, high / 2, jnp.where(jnp.isinf(high), 2 * low, jnp.sqrt(low * high)))
    # A root that has no second solve near it gets one, for its vega.
    trial = jnp.where(converged, root * (1 + _NEARER / 2), jnp.where(trusted, root, middle))
    trial = jnp.where(ended, answer, trial.clip(_LOWEST, _HIGHEST))
    return _Search(low, high, nodes, trial, jnp.where(ended, -1.0, jnp.fmin(error, 1.0)), trials)


def _interpolate(vols: Float[Array, " nodes"], misses: Float[Array, " nodes"]) -> tuple[Array, Array]:
    """The volatility with no miss, and its relative error, by Neville's scheme at the degree where that is least."""
    roots, column = [vols[0]], vols
    for degree in range(1, len(vols)):
        column = (misses[degree:] * column[:-1] - misses[:-degree] * column[1:]) / (misses[degree:] - misses[:-degree])
        roots.append(column[0])
    terms = jnp.abs(jnp.diff(jnp.stack(roots))) / vols[0]
    errors = jnp.maximum(terms, _CHANCE * jnp.append(0.0, terms[:-1]))
    # With one node, the volatility is taken to be proportional to its proxy.
    errors = jnp.append(jnp.where(jnp.isnan(vols[1]), jnp.abs(misses[0]), jnp.inf), errors)
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    return jnp.stack([vols[0] / (1 + misses[0]), *roots[1:]])[errors.argmin()], errors.min()
