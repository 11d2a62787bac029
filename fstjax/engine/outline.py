"""What can be told of a contract before any number is known: its layers, and what its rules make use of."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.threads import warn
from ..contracts.base import Contract
from ..contracts.events import PRICE, AnyEvent, Event, Exercise, Touch, changes, fitted
from ..contracts.moment import Layers, Moment
from ..fields import BUILT_IN
from ..market import DATE_TOLERANCE
from .accuracy import AccuracyWarning

_TRIAL_POINTS = 10_007  # a length that no axis of the contract's own will have
_KINKED = {"maximum": "max", "minimum": "min", "compare": "comparison", "round_nearest_even": "round"}
_KINKED |= {"round_nearest_afz": "round"} | {name: name for name in ("abs", "sign", "floor", "ceil", "clamp")}
"""StableHLO's operations that make a kink or a jump, and what the warning calls each."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """Named layers, each with leading axes of its own, as the rows of one array."""

    shapes: dict[str, tuple[int, ...]]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def rows(self, name: str) -> slice:
        names, sizes = list(self.shapes), [math.prod(shape) for shape in self.shapes.values()]
        return slice(start := sum(sizes[: names.index(name)]), start + sizes[names.index(name)])

    def fit(self, layers: Mapping[str, ArrayLike], points: int) -> Layers:
        return {name: fitted(name, layers[name], (*shape, points)) for name, shape in self.shapes.items()}

    def pack(self, layers: Layers) -> Float[Array, "rows points"]:
        return jnp.concatenate([layers[name].reshape(-1, layers[name].shape[-1]) for name in self.shapes])

    def unpack(self, rows: Float[Array, "rows points"]) -> Layers:
        return {name: rows[self.rows(name)].reshape(*shape, -1) for name, shape in self.shapes.items()}


class Traits(NamedTuple):
    """What one rule does."""

    kinked: bool
    jumps: bool
    """Whether it may: a function whose kinks are not named counts."""
    reads: bool
    changed: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Outline:
    contract: Contract
    layout: Layout
    events: dict[AnyEvent, Traits]
    """In the order in which they are rolled back: the last to happen comes first."""
    sampled: bool
    """Whether the values at maturity hold a function whose kinks are not named."""

    @property
    def is_foreign(self) -> bool:
        """Whether the rules are a user's, so that no measured rule of thumb covers them."""
        return _is_foreign(self.contract)

    @property
    def dated(self) -> dict[AnyEvent, Float[Array, " dates"]]:
        return {event: _dates(event) for event in self.events if event.dates is not None}

    @property
    def continuous(self) -> list[AnyEvent]:
        return [event for event in self.events if event.dates is None]

    @property
    def rights(self) -> list[Exercise]:
        return [event for event in self.events if isinstance(event, Exercise)]

    @property
    def price_row(self) -> int:
        return self.layout.rows(PRICE).stop - 1 if PRICE in self.layout.shapes else self.layout.size - 1


def _is_foreign(contract: Contract) -> bool:
    """A built-in contract may pass on the rules of others that it holds."""
    author = next(kind for kind in type(contract).__mro__ if "at_maturity" in vars(kind))
    held = (part for part in vars(contract).values() if isinstance(part, Contract))
    return author not in BUILT_IN or any(_is_foreign(part) for part in held if type(part) not in BUILT_IN)


def _dates(event: AnyEvent) -> Array:
    if (dates := jnp.atleast_1d(jnp.asarray(event.dates, float))).ndim > 1:
        raise ValueError(f"{type(event).__name__}.dates must be one time or a list, got shape {dates.shape}.")
    return dates


def events_of(contract: Contract) -> list[AnyEvent]:
    name, events = type(contract).__name__, contract.events()
    if not hasattr(contract, "maturity"):
        raise ValueError(f"{name} has no maturity. Give it a field or a property of that name.")
    if jnp.ndim(contract.maturity):
        raise ValueError(f"{name}.maturity must be one number. For an array of them, declare it with broadcasts=True.")
    if not isinstance(events, list | tuple) or not all(isinstance(event, Event | Exercise | Touch) for event in events):
        raise ValueError(f"{name}.events must return a list of Event, Exercise and Touch objects, got {events!r}.")
    return [event for event in events if event.dates is None or _dates(event).size]


def requirements(contract: Contract) -> Iterator[tuple[str, Bool[Array, ""]]]:
    """What the numbers of its events must satisfy, and whether they do."""
    events = events_of(contract)
    yield "a maturity >= 0", jnp.asarray(contract.maturity) >= 0
    for event in events:
        if event.dates is not None:
            dates, kind = _dates(event), type(event).__name__
            yield f"{kind} dates in strictly increasing order", (jnp.diff(dates) > 0).all()
            yield f"{kind} dates no later than its maturity", dates[-1] <= contract.maturity + DATE_TOLERANCE
        if isinstance(event, Touch) and len(barriers := event.barriers) == 2:
            yield "a lower barrier below the upper", barriers[1] < barriers[-1]


def outline(contract: Contract, assets: int) -> Outline:
    """Trace each rule once, on no numbers."""
    events, used = events_of(contract)[::-1], set[str]()
    shapes, traits = dict[str, tuple[int, ...]](), dict[AnyEvent, Traits]()

    def noting(use: str, result: Array) -> Array:
        used.add(use)
        return result

    def read(name: str, spots: Array) -> Array:
        if name not in shapes:
            raise ValueError(f"at.read has no layer {name!r}. It reads those of at_maturity, and only in an event.")
        return noting("read", jnp.zeros(shapes[name] + spots.shape))

    def trial(spots: Array) -> Any:
        ends, unknown = (spots[0, 0], spots[0, 1]), lambda _: noting("sample", spots[0])
        at = Moment(
            spots,
            spots[0, 0],
            ends,
            lambda gap: noting("switch", gap != 0),
            read,
            unknown,
            jnp.zeros((), int),
            lambda: used.add("jump"),
        )
        layers = contract.at_maturity(at)
        if not isinstance(layers, Mapping):
            raise ValueError(f'{type(contract).__name__}.at_maturity must return a dict, as in {{"{PRICE}": payoff}}.')
        shapes.update({name: jnp.shape(value)[:-1] for name, value in layers.items()})
        values, results, sampled[0] = Layout(shapes).fit(layers, _TRIAL_POINTS), [], "sample" in used
        for event in events:
            used.clear()
            if isinstance(event, Exercise):
                changes({event.layer: 0.0}, values)
            changed = {event.layer: event.gain(values, at)} if isinstance(event, Exercise) else event.rule(values, at)
            results.append(changed if isinstance(event, Exercise) else changes(changed, values))
            traits[event] = Traits(
                bool(used - {"read"}), bool(used & {"jump", "sample"}), "read" in used, tuple(changed)
            )
        return values, results

    sampled = [False]
    traced = jax.jit(trial).trace(jax.ShapeDtypeStruct((assets, _TRIAL_POINTS), float))
    result = Outline(contract, Layout(shapes), traits, sampled[0])
    if result.is_foreign and (found := _plain_kinks(traced.lower().as_text())):
        warn(
            f"The rules of {type(contract).__name__} make a kink or a jump with JAX's own {', '.join(sorted(found))}, "
            "so its Greeks may be wrong. Use at.maximum, at.minimum, at.step or at.where.",
            AccuracyWarning,
        )
    return result


def _plain_kinks(program: str) -> set[str]:
    """From the rules as StableHLO text, the kinked operations on arrays over the spots. `at` compares only by !=."""
    over_spots = (line for line in program.splitlines() if f"{_TRIAL_POINTS}x" in line)
    names = (name for line in over_spots for name in re.findall(r"stablehlo\.(\w+)\b(?! +(?:NE|EQ)\b)", line))
    return {_KINKED[name] for name in names if name in _KINKED}
