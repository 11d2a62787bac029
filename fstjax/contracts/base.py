"""`Contract`: all that the engine knows of a product."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Checked, require_list
from ..market import DATE_TOLERANCE, Market
from .events import PRICE, AnyEvent
from .moment import Layers, Moment
from .payoffs import Struck
from .returns import AssetReturns

MOST_DATES = 4000
"""In one list of a term sheet."""


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """The price is `known`, and `quantity` times `unit` times the price of `contract` at the spot over `unit`."""

    known: ArrayLike = 0.0
    """One number, or one for each hidden state."""
    contract: "Contract | None" = None
    """It must not depend on the spot. All that differ only in the other three share one solve."""
    unit: ArrayLike = 1.0
    quantity: ArrayLike = 1.0


class Contract(Checked):
    """The base of every contract, your own included.

    A subclass declares its terms with `parameter`, has a `maturity` (a field or a property), and writes `at_maturity`
    and, if anything happens sooner, `events`. The other methods are optional. Each sees one contract: fields that
    broadcast hold one number.
    """

    if TYPE_CHECKING:

        @property
        def maturity(self) -> Array: ...

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """Every layer, by name, once the last date's events are over. The layer `"value"` becomes the price."""
        raise ValueError(
            f"{type(self).__name__} does not say what it pays, so it cannot be priced. Give it a method "
            "at_maturity(self, at), as fstjax.Contract describes."
        )

    def events(self) -> Sequence[AnyEvent]:
        """Its `Event`, `Exercise` and `Touch` objects. Those that share a date happen in this order."""
        return ()

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        """The price, from the layers at today's spot. By default it is the last entry of `"value"`."""
        if PRICE not in values:
            raise ValueError(
                f'{type(self).__name__}.at_maturity must give a layer named "{PRICE}", which becomes the price. '
                f"It gives {', '.join(values) or 'none'}."
            )
        return values[PRICE].reshape(-1)[-1]

    def error_bound(self) -> float:
        """The error that `"standard"` accuracy allows, as a share of `error_scale`."""
        return 1e-5

    def error_scale(self, spot: Array) -> ArrayLike | None:
        """What bounds are shares of. None is the largest size of any layer between half and twice the spot."""
        return None

    def pivot_spot(self) -> ArrayLike | None:
        """The spot about which the value turns, such as a strike. The lattice is anchored on it."""
        return None

    def in_units(self) -> tuple[Self, ArrayLike] | None:
        """(c, u), if the value at the spot S is u times the value of c at S / u. Then one solve serves every u."""
        return None

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction | None:
        """For a contract that depends on the path: its price in terms of one that does not, and of the returns.

        A contract that has this needs no `at_maturity`. It cannot be priced with cash dividends.
        """
        return None

    def control_variate(self) -> Struck | None:
        """A call, put or digital that the contract pays at maturity if no right is used. Its error is taken off."""
        return None

    def check_market(self, market: Market, assets: int) -> None:
        """Raise a ValueError if the contract cannot be priced with these dividends, or on so many assets."""

    def for_market(self, market: Market) -> "Contract":
        """An equal contract, whose rules suit this market's dividends."""
        return self

    def _fixed(self, years: float, spot: float) -> "Contract":
        """With its fixings in the next `years` made, at this `spot`. Its other times still count from today."""
        return self

    def _least_value(self) -> float | None:
        """What the last entry of `"value"`, less any control variate, is never below."""
        return None

    def _rougher_today(self, values: Layers, at: Moment) -> ArrayLike:
        """`today` at lower order, if it is itself an approximation."""
        return self.today(values, at)

    def _loss_trigger(self) -> Array | None:
        """The insured losses that it waits for, if any. They couple its layers between dates."""
        return None

    def _substitute(self, market: Market) -> tuple[Array, "Contract"] | None:
        """(condition, c), if it is worth the same as c where the condition holds, and c is priced more accurately."""
        return None

    def _diagnostics(self, of: Callable[["Contract"], dict[str, Any]]) -> dict[str, Any]:
        """The fields of its `Solution`, given those `of` any contract."""
        return of(self)


def require_one_asset(contract: Contract, assets: int) -> None:
    if assets > 1:
        raise ValueError(f"{type(contract).__name__} is not supported on several assets. Use a model of one.")


class OnFixings(Contract):
    """A contract on one asset that matures at the last of its `fixings`."""

    if TYPE_CHECKING:

        @property
        def fixings(self) -> Array: ...

    @property
    def maturity(self) -> Array:
        return self.fixings[..., -1]

    def check_structure(self) -> None:
        super().check_structure()
        require_list(self, "fixings", most=MOST_DATES)

    def _passed(self, years: float) -> int:
        """How many of the fixings come before that time. The last does not count: the contract is still to be paid."""
        return int((np.asarray(self.fixings)[:-1] < years - DATE_TOLERANCE).sum())

    def _with_past(self, years: float, spot: float, **changes: Any) -> Self:
        """`_fixed`, for a contract that lists its `past` fixings."""
        count = self._passed(years)
        past = np.append(vars(self)["past"], [spot] * count)
        return dataclasses.replace(self, **{"fixings": np.asarray(self.fixings)[count:], "past": past} | changes)

    def _with_extreme(self, years: float, spot: float, sign: int) -> Self:
        """`_fixed`, for a contract that has the highest `extreme` so far if `sign` is 1, and else the lowest."""
        count, so_far = self._passed(years), vars(self)["extreme"]
        extreme = spot if so_far is None else sign * max(sign * spot, sign * float(so_far))
        changes: dict[str, Any] = {"fixings": np.asarray(self.fixings)[count:], "extreme": extreme}
        return dataclasses.replace(self, **changes) if count else self

    def check_market(self, market: Market, assets: int) -> None:
        require_one_asset(self, assets)
        super().check_market(market, assets)
