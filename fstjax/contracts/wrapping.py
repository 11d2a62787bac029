"""The base of contracts that change something about another."""

import equinox as eqx
from jaxtyping import Array, ArrayLike

from ..market import Market
from .base import Contract, defines


class Wrapping(Contract):
    """It has the maturity, the bounds and the limits of its `contract`, unless it says otherwise."""

    contract: Contract

    @property
    def maturity(self) -> Array:
        return self.contract.maturity

    def error_bound(self) -> float:
        return self.contract.error_bound()

    def error_scale(self, spot: Array) -> ArrayLike | None:
        return self.contract.error_scale(spot)

    def pivot_spot(self) -> ArrayLike | None:
        return self.contract.pivot_spot()

    def check_market(self, market: Market, assets: int) -> None:
        self.contract.check_market(market, assets)

    def without_scaling(self) -> Contract | None:
        unscaled = self.contract.without_scaling() if defines(self.contract, "without_scaling") else None
        return unscaled and eqx.tree_at(lambda wrapping: wrapping.contract, self, unscaled)
