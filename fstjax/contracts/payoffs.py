"""What an option pays when it is exercised."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..fields import Checked, Numbers, Rule, built_in, parameter, require_type
from .events import PRICE
from .moment import Layers, Moment
from .underlyings import Maximum, Underlying, check_watched, level


class UnitStrikeValues(Protocol):
    """Today's values of two European payoffs with a strike of 1, in each hidden state."""

    def ramp(self, spot: Array, sign: int) -> Array:
        """That of max(sign (S - 1), 0)."""

    def step(self, spot: Array, sign: int) -> Array:
        """That of 1 where sign (S - 1) > 0."""


class AbstractPayoff(Checked):
    """An option's methods that depend on its payoff are passed on to these."""

    @abc.abstractmethod
    def value(self, spots: Float[Array, "assets ..."]) -> Float[Array, "..."]:
        """The amount paid at these spots."""

    def paid(self, at: Moment) -> Float[Array, " points"]:
        """`value`, with its kinks and jumps in their places."""
        return at._sample(self.value)

    def exercised(self, at: Moment) -> Float[Array, " points"]:
        """What early exercise gives."""
        return self.paid(at)

    def layers(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: self.paid(at)}

    def today(self, values: Layers, rough: bool) -> Array:
        return values[PRICE].reshape(-1)[-1]

    def fixed_amount(self) -> ArrayLike:
        """A payment that does not scale with the spot."""
        return 0.0

    def loosened(self, bound: float) -> float:
        return bound

    def check_assets(self, count: int) -> None:
        """Raise unless it is defined on `count` assets."""

    def loss_trigger(self) -> Array | None:
        return None

    def diagnostics(self, of: Callable[["AbstractPayoff"], dict[str, Any]]) -> dict[str, Any]:
        return of(self)


class Struck(AbstractPayoff):
    """A payoff that is `amount` where `moneyness` is positive, and nothing elsewhere."""

    sign: ClassVar[int]

    if TYPE_CHECKING:

        @property
        def strike(self) -> Array: ...

        @property
        def on(self) -> Underlying | None: ...

    def check_structure(self) -> None:
        require_type(self, "on", Underlying | None, "Spread(), Basket(weights), BestOf(), WorstOf() or Asset(index)")

    def rules(self) -> Iterator[Rule]:
        if self.on is None:
            yield Rule("strike", self.strike > 0, "a finite number > 0")

    def check_assets(self, count: int) -> None:
        check_watched(type(self).__name__, self.on, count)

    def moneyness(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return self.sign * (level(self.on, spots, maximum) - self.strike)

    @abc.abstractmethod
    def amount(self, moneyness: Array) -> Array: ...

    def value(self, spots: Array) -> Array:
        moneyness = self.moneyness(spots)
        return jnp.where(moneyness > 0, self.amount(moneyness), 0.0)

    def paid(self, at: Moment) -> Array:
        self.check_assets(len(at.spots))
        moneyness = self.moneyness(at.spots, at.maximum)
        return at.where(moneyness, self.amount(moneyness), 0.0)

    def exercised(self, at: Moment) -> Array:
        """Smooth through the strike, so that only the exercise point is a kink."""
        return self.amount(self.moneyness(at.spots, at.maximum))

    def european(self, summed: UnitStrikeValues, spot: Array) -> Array:
        """Its value at maturity alone, for a payoff that can be a control variate."""
        raise ValueError(f"{type(self).__name__} cannot be a control variate. Use a call, a put or a digital.")


class Vanilla(Struck):
    strike: Numbers = parameter(broadcasts=True)
    on: Underlying | None = None

    def amount(self, moneyness: Array) -> Array:
        return moneyness

    def paid(self, at: Moment) -> Array:
        self.check_assets(len(at.spots))
        return at.maximum(0.0, self.moneyness(at.spots, at.maximum))

    def european(self, summed: UnitStrikeValues, spot: Array) -> Array:
        return self.strike * summed.ramp(spot / self.strike, self.sign)


@built_in
class Call(Vanilla):
    """A call, which pays max(S - strike, 0) when it is exercised at the spot S.

    Args:
        strike: In the spot's currency. An array stands for as many contracts.
        on: With several assets, what S is: `Spread()`, `Basket(weights)`, `BestOf()`, `WorstOf()` or `Asset(index)`.
    """

    sign: ClassVar[int] = 1


@built_in
class Put(Vanilla):
    """A put, which pays max(strike - S, 0) when it is exercised at the spot S.

    Args:
        strike, on: As for `Call`.
    """

    sign: ClassVar[int] = -1


class Digital(Struck):
    strike: Numbers = parameter(broadcasts=True)
    cash: Numbers = parameter(lower=0, closed=True, broadcasts=True, default=1.0)
    on: Underlying | None = None

    def amount(self, moneyness: Array) -> Array:
        return self.cash * jnp.ones_like(moneyness)

    def exercised(self, at: Moment) -> Array:
        return self.paid(at)

    def fixed_amount(self) -> ArrayLike:
        return self.cash

    def european(self, summed: UnitStrikeValues, spot: Array) -> Array:
        return self.cash * summed.step(spot / self.strike, self.sign)


@built_in
class DigitalCall(Digital):
    """A digital call, which pays `cash` if the spot S is strictly above the strike.

    Args:
        strike, on: As for `Call`.
        cash: The amount paid.
    """

    sign: ClassVar[int] = 1


@built_in
class DigitalPut(Digital):
    """A digital put, which pays `cash` if the spot S is strictly below the strike.

    Args:
        strike, cash, on: As for `DigitalCall`.
    """

    sign: ClassVar[int] = -1


def _as_pytree(function: Any) -> Any:
    """A bare function is wrapped, so that the payoff can be an argument of `jax.jit`."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf and callable(function) else function


@built_in
class Payoff(AbstractPayoff):
    """A payoff of your own. On one asset its kinks and jumps are found automatically.

    Args:
        function: A JAX function that gives one number from one spot, or from the vector of several assets' spots.
    """

    function: Callable[[Array], Array] = eqx.field(converter=_as_pytree)

    def check_structure(self) -> None:
        if not callable(self.function):
            raise ValueError(f"Payoff.function must be a function of the spot, got {self.function!r}.")

    def value(self, spots: Array) -> Array:
        points = spots.reshape(len(spots), -1).T
        paid = jax.vmap(lambda s: jnp.asarray(self.function(s[0] if len(s) == 1 else s), dtype=float))(points)
        if paid.ndim != 1:
            raise ValueError(
                f"Payoff.function must return one number, got shape {paid.shape[1:]}. Batch with jax.vmap."
            )
        return paid.reshape(spots.shape[1:])
