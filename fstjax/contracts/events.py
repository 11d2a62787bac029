"""What can happen to a contract before it matures.

Values are rolled back in time, so each event turns the layers just after it into the layers just before it.
"""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..fields import is_traced
from .moment import Layers, Moment
from .underlyings import Underlying, level

PRICE = "value"
"""The layer that is the price, unless `Contract.today` says otherwise."""

Change = Callable[[Layers, Moment], Mapping[str, ArrayLike]]
"""From all layers, the new values of those that change."""


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """Something that happens on dates: a payment, a choice, or a move from one layer to another.

    Args:
        rule: `rule(values, at)` gets the layers just after a date and a `Moment`, and returns the layers that change.
        dates: One time, or an increasing list, in years from today.
    """

    rule: Change
    dates: ArrayLike

    def __post_init__(self) -> None:
        if self.dates is None:
            raise ValueError("Event.dates must be one or more times. For any time, use Exercise or Touch.")

    def apply(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        return self.rule(values, at)


@dataclasses.dataclass(frozen=True, eq=False)
class Exercise:
    """The right to swap `layer` for `value(values, at)`, on `dates` or, if that is None, at any time.

    Attributes:
        side: -1 if the right is used only below some spot, +1 if only above one, and 0 if neither is sure. With a
            side, `solve` gives the boundary. If `value` is also a straight line in the spot, as a put's K - S is, a
            right at any time gets a faster and more accurate scheme.
        issuer: The right is the issuer's, who takes the lower value.
        ladder: The layer's first axis counts the rights left, from 0. `value` sees the layer with one right fewer.
    """

    value: Callable[[Layers, Moment], ArrayLike]
    dates: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    layer: str = PRICE
    side: int = 0
    issuer: bool = False
    ladder: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.side, int | Array) or not (is_traced(self.side) or self.side in (-1, 0, 1)):
            raise ValueError(f"Exercise.side must be -1, 0 or 1, got {self.side!r}.")

    @property
    def _has_side(self) -> bool:
        """A side that is traced is -1 or 1."""
        return is_traced(self.side) or bool(self.side)

    def held(self, values: Layers) -> Array:
        """The entries of the layer that have the right."""
        return values[self.layer][1:] if self.ladder else values[self.layer]

    def exercised(self, values: Layers, at: Moment) -> Array:
        """What each of those becomes."""
        shape = self.held(values).shape
        if self.ladder:
            read = at._read
            values = values | {self.layer: values[self.layer][:-1]}
            at = dataclasses.replace(at, _read=lambda name, x: read(name, x)[: -1 if name == self.layer else None])
        return fitted(self.layer, self.value(values, at), shape)

    def gain(self, values: Layers, at: Moment) -> Array:
        """Positive where the right is used."""
        return (self.exercised(values, at) - self.held(values)) * (-1 if self.issuer else 1)

    def apply(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        best = (at.minimum if self.issuer else at.maximum)(self.held(values), self.exercised(values, at))
        return {self.layer: jnp.concatenate([values[self.layer][:1], best]) if self.ladder else best}


@dataclasses.dataclass(frozen=True, eq=False)
class Touch:
    """Something that happens when the spot is at or beyond a barrier.

    Args:
        rule: As for `Event`. It applies only at such spots.
        dates: When the barriers are checked, in years from today. None checks them all the time.
        lower, upper: The barriers, each one number or None.
        on: With several assets, what they watch, as for `Call`.
    """

    rule: Change
    dates: ArrayLike | None = None
    _: dataclasses.KW_ONLY
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    on: Underlying | None = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Touch has no barrier: give lower, upper or both.")
        if any(jnp.ndim(barrier) for barrier in self.barriers.values()):
            raise ValueError("Touch.lower and Touch.upper must each be one number. For levels by date, use an Event.")

    @property
    def barriers(self) -> dict[int, Array]:
        """Keyed by the direction in which the contract lives: +1 for the lower barrier."""
        return {inward: jnp.asarray(at, float) for inward, at in ((1, self.lower), (-1, self.upper)) if at is not None}

    def apply(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        watched = at.spot if self.on is None else level(self.on, at.spots, at.maximum)
        alive = jnp.stack([at._switch(inward * (watched - x)) for inward, x in self.barriers.items()]).all(0)
        return {
            name: jnp.where(alive, values[name], hit) for name, hit in changes(self.rule(values, at), values).items()
        }


AnyEvent = Event | Exercise | Touch


def fitted(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"The layer {name!r} must be a number, or an array whose last axis runs over at.spot, and it must keep the "
            f"leading axes {shape[:-1]} that it has at maturity. A rule gave {value!r}."
        ) from None


def changes(changed: Mapping[str, ArrayLike], values: Layers) -> Layers:
    """What a rule returned, checked against the layers and in their shapes."""
    if not isinstance(changed, Mapping):
        raise ValueError(f'A rule must return a dict of the layers that change, as in {{"value": 0}}, got {changed!r}.')
    if unknown := [name for name in changed if name not in values]:
        raise ValueError(f"There is no layer {unknown[0]!r}. Add it to at_maturity, which gives {', '.join(values)}.")
    return {name: fitted(name, value, values[name].shape) for name, value in changed.items()}
