"""`Contract`: all that the engine knows of a product."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import BUILT_IN, Checked, require_list
from ..market import Market
from .events import PRICE, AnyEvent
from .fixings import Fixing, History, State
from .moment import Layers, Moment
from .payoffs import Struck
from .returns import AssetReturns

Fixed = TypeVar("Fixed", bound="OnFixings")

_PRICING = {"at_maturity", "events", "reduced"}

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
    any_market: bool = False
    """It does not rest on the returns or on scaling, so it holds with cash dividends and on several assets."""
    gridded: bool = False
    """It has a grid of its own, of the size and the spacing that `returns` gave. One that prices puts is known to."""


class Contract(Checked):
    """The base of every contract, your own included.

    A subclass declares its terms with `parameter`, has a `maturity` (a field or a property), and writes `at_maturity`
    and, if anything happens sooner, `events`. The other methods are optional. Each sees one contract: fields that
    broadcast hold one number.

    `simulate` and `age` follow those rules along a path. A contract that remembers more of the path than its layers
    do, such as a sum or an extreme, also writes `running_state` and `fixing_rules`.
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

        A contract that has this needs no `at_maturity`. See `Reduction.any_market` for cash dividends.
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

    def without_scaling(self) -> "Contract | None":
        """An equal contract that does not rest on values that scale with the spot, or None if it does not say.

        Under local volatility and mean reversion they do not scale. There, a contract that uses `reduced` or `at.read`
        is priced only if it gives one, which may be itself.
        """
        return None

    def running_state(self) -> Mapping[str, ArrayLike]:
        """By name, the numbers that it remembers of the path up to today."""
        return {}

    def fixing_rules(self) -> Sequence[Fixing]:
        """How each date changes the running state, and all that is paid. Those that share a date happen in this order.

        With none, the state is how much of each layer the holder has, and it follows from `events`.
        """
        return ()

    def resumed(self, state: State, history: History) -> "Contract | None":
        """What is left of it after a `history` that ends in this `state`, or None if it has ended.

        Its times still count from the old today: `age` moves those in the role `"time"`, and drops from their lists the
        dates that are over. By default each entry of the state goes into the field of its name.
        """
        if unknown := [name for name in state if name not in vars(self)]:
            raise ValueError(
                f"{type(self).__name__} has no field {unknown[0]!r} to hold that part of its running state. Add one, "
                "or give it a method resumed(self, state, history), as fstjax.Contract describes."
            )
        return dataclasses.replace(self, **state)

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


def defines(contract: Contract, method: str) -> bool:
    """Whether it has this method, and has not since replaced the pricing rules that the method was written for."""
    for kind in type(contract).__mro__:
        if method in vars(kind):
            return kind is not Contract
        if kind not in BUILT_IN and _PRICING & vars(kind).keys():
            break
    return False


def require_one_asset(contract: Contract, assets: int) -> None:
    if assets > 1:
        raise ValueError(f"{type(contract).__name__} is not supported on several assets. Use a model of one.")


def require_kind(contract: Contract, kind: str) -> None:
    if kind not in ("call", "put"):
        raise ValueError(f'{type(contract).__name__}.kind must be "call" or "put", got {kind!r}.')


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

    def check_market(self, market: Market, assets: int) -> None:
        require_one_asset(self, assets)
        super().check_market(market, assets)


def with_past(contract: Fixed, history: History, **changes: Any) -> Fixed:
    """For a contract that lists its `past` fixings: with those of the `history` added."""
    past = np.append(vars(contract)["past"], history.on(contract.fixings))
    return dataclasses.replace(contract, **{"past": past} | changes)
