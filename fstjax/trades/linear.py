"""Shares and futures, as a book holds them beside its options."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..contracts.base import Contract, Reduction, require_one_asset
from ..contracts.payments import Forward
from ..contracts.returns import AssetReturns
from ..fields import built_in
from ..market import Market


@built_in
class Stock(Contract):
    """One unit of the underlying. It is worth the spot, and does not age."""

    @property
    def maturity(self) -> Array:
        return jnp.zeros(())

    def check_market(self, market: Market, assets: int) -> None:
        require_one_asset(self, assets)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        return Reduction(spot, any_market=True)


@built_in
class Future(Forward):
    """A forward that is settled every day, so that its value is not discounted: the forward price less the strike."""

    def check_market(self, market: Market, assets: int) -> None:
        require_one_asset(self, assets)
        if isinstance(market.rate, jax.Array) and market.rate.ndim:
            raise ValueError("A future is not supported with a rate for each regime. Use one rate, or a Curve.")

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        undiscounted = 1 / jnp.asarray(returns.discount(self.maturity))[0]
        return Reduction(contract=Forward(self.strike, self.maturity), quantity=undiscounted, any_market=True)
