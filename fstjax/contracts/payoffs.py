"""What an option pays when it is exercised."""

import abc
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fields import Checked, Numbers, Rule, parameter, require_type
from .underlyings import Maximum, Underlying, level


class AbstractPayoff(Checked):
    @abc.abstractmethod
    def value(self, spots: Float[Array, "assets ..."]) -> Float[Array, "..."]:
        """The amount paid at these spots."""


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

    def moneyness(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return self.sign * (level(self.on, spots, maximum) - self.strike)

    @abc.abstractmethod
    def amount(self, moneyness: Array) -> Array: ...

    def value(self, spots: Array) -> Array:
        moneyness = self.moneyness(spots)
        return jnp.where(moneyness > 0, self.amount(moneyness), 0.0)


class Vanilla(Struck):
    strike: Numbers = parameter()
    on: Underlying | None = None

    def amount(self, moneyness: Array) -> Array:
        return moneyness


class Call(Vanilla):
    """max(S - strike, 0), where S is the spot or, with several assets, the level of `on`."""

    sign: ClassVar[int] = 1


class Put(Vanilla):
    """max(strike - S, 0), where S is the spot or, with several assets, the level of `on`."""

    sign: ClassVar[int] = -1


class Digital(Struck):
    strike: Numbers = parameter()
    cash: Numbers = parameter(lower=0, closed=True, default=1.0)
    on: Underlying | None = None

    def amount(self, moneyness: Array) -> Array:
        return self.cash * jnp.ones_like(moneyness)


class DigitalCall(Digital):
    """`cash` if the spot is above the strike."""

    sign: ClassVar[int] = 1


class DigitalPut(Digital):
    """`cash` if the spot is below the strike."""

    sign: ClassVar[int] = -1


class CatastrophePut(Struck):
    """A put that may be exercised only once losses from today exceed `trigger`. It needs a `Catastrophe` model."""

    strike: Numbers = parameter()
    trigger: Numbers = parameter(lower=0, closed=True)
    sign: ClassVar[int] = -1

    @property
    def on(self) -> None:
        return None

    def amount(self, moneyness: Array) -> Array:
        return moneyness

    def value(self, spots: Array) -> Array:
        """Nothing, because there are no losses yet."""
        return jnp.zeros_like(spots[0])


def _as_pytree(function: Any) -> Any:
    """A bare function is wrapped, so that the payoff can be an argument of `jax.jit`."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf and callable(function) else function


class Payoff(AbstractPayoff):
    """Any JAX function of one spot, or of the vector of spots where there are several assets."""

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
