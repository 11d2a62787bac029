"""Numeric fields with valid ranges, and the one check that serves both concrete and traced values."""

import dataclasses
import datetime
import functools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

Numbers = Array | Any
"""A field that holds a float64 array, and may be given as anything that converts to one."""

Kind = TypeVar("Kind", bound=type)
BUILT_IN: set[type] = set()
"""See `built_in`."""

Role = Literal["time", "term", "volatility", "correlation"]
_ROLES = (None, "time", "term", "volatility", "correlation")
_CALENDAR = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Range(NamedTuple):
    """The finite numbers between `lower` and `upper`; `closed` says whether the ends themselves are valid."""

    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False

    def contains(self, value: Any) -> Any:
        above = value >= self.lower if self.closed and math.isfinite(self.lower) else value > self.lower
        return above & (value <= self.upper if self.closed and math.isfinite(self.upper) else value < self.upper)

    def __str__(self) -> str:
        equal = "=" if self.closed else ""
        ends = [f"{sign}{equal} {end:g}" for sign, end in ((">", self.lower), ("<", self.upper)) if math.isfinite(end)]
        return " ".join(["a finite number", " and ".join(ends)]).strip()


class Rule(NamedTuple):
    """One requirement: `field` must be `text`, and `holds` says where it is."""

    field: str
    holds: Any
    text: str


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "fstjax needs 64-bit floats, but JAX has them turned off. "
            'Call jax.config.update("jax_enable_x64", True), and unset JAX_ENABLE_X64 if it is 0.'
        )


def is_calendar(value: Any) -> bool:
    """Whether `value` holds a date or a duration, which NumPy would turn into a count of days or nanoseconds."""
    if isinstance(value, list | tuple):
        return any(map(is_calendar, value))
    if isinstance(value, jax.Array) or not hasattr(value, "__array__"):
        return isinstance(value, _CALENDAR)
    array = np.asarray(value)
    return array.dtype.kind in "mM" or (array.dtype == object and any(map(is_calendar, array.flat)))


def on_device(numbers: np.ndarray) -> Array:
    """As `jnp.asarray`, which compiles a small program for each new shape. Only that knows how to place on a mesh."""
    if numbers.ndim and jax.sharding.get_abstract_mesh().empty:
        return jax.device_put(numbers.copy())  # the device may share the memory that it is given
    return jnp.asarray(numbers)


def as_array(value: Any) -> Any:
    """Numbers become float64 arrays, so that new values never retrace and every one has a gradient.

    Anything else is left as it is: `Checked.__check_init__` knows the field's name, and refuses it there.
    """
    require_float64()
    if value is None or is_calendar(value):
        return value
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, dtype=float).astype(float)
        return on_device(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return value


def as_list(value: Any) -> tuple[Any, ...]:
    """The parts of a field that holds several. One alone is a list of one, which its class may refuse by name."""
    return tuple(value) if isinstance(value, Iterable) else (value,)


def refuse_calendar(name: str, value: Any) -> None:
    if is_calendar(value):
        raise ValueError(
            f"{name} must be a number, not a date or a duration, got {value!r}. "
            "Times are years from today, as fstjax.years(expiry, today) gives them."
        )


def parameter(
    lower: float = -math.inf,
    upper: float = math.inf,
    *,
    closed: bool = False,
    role: Role | None = None,
    broadcasts: bool = False,
    optional: bool = False,
    **options: Any,
) -> Any:
    """Declare a differentiable field and its valid range: `sigma: jax.Array = parameter(lower=0)`.

    The range is checked on construction, and the calibrator keeps the field inside it.

    Args:
        lower, upper, closed: The range, and whether its ends are in it.
        role: `"time"` is years from today, and a list of them must increase. Vega is in every `"volatility"` of a
            model together, and `Greeks.correlation` in every `"correlation"`. `Greeks.terms` has each `"term"` of a
            contract.
        broadcasts: The field is one number, and an array of them stands for as many contracts, as with a strike.
        optional: It may be None, as may any field whose default is.
        options: For `equinox.field`; `default=` is the usual one.
    """
    if role not in _ROLES:
        raise ValueError(f"role must be one of {', '.join(map(repr, _ROLES))}, got {role!r}.")
    metadata = {"range": Range(lower, upper, closed), "role": role, "broadcasts": broadcasts, "optional": optional}
    return eqx.field(converter=as_array, metadata=metadata, **options)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Checked(eqx.Module):
    """An immutable object that refuses invalid numbers by name."""

    @classmethod
    def ranges(cls) -> dict[str, Range]:
        """The valid range of every numeric field."""
        return {f.name: f.metadata["range"] for f in dataclasses.fields(cls) if "range" in f.metadata}

    def check_structure(self) -> None:
        """Raise on wrong types and shapes, which are known even under `jit`."""

    def rules(self) -> Iterator[Rule]:
        """Requirements that tie fields together. Use operators and array methods: fields may be NumPy or JAX."""
        yield from ()

    def __check_init__(self) -> None:
        optional = {f.name for f in dataclasses.fields(self) if f.default is None or f.metadata.get("optional")}
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                refuse_calendar(f"{type(self).__name__}.{field.name}", getattr(self, field.name))
        for name, valid in self.ranges().items():
            value = getattr(self, name)
            if not isinstance(value, jax.Array) and not (value is None and name in optional):
                raise ValueError(f"{type(self).__name__}.{name} must be {valid}, got {value!r}.")
        self.check_structure()
        if not is_traced(self):
            _raise_broken(jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, self))


def _all_rules(item: Checked) -> Iterator[Rule]:
    for field in dataclasses.fields(item):
        if "range" in (declared := field.metadata) and (value := getattr(item, field.name)) is not None:
            yield Rule(field.name, declared["range"].contains(value), str(declared["range"]))
            if declared["role"] == "time" and not declared["broadcasts"] and value.ndim:
                yield Rule(field.name, value[..., 1:] > value[..., :-1], "sorted in strictly increasing order")
    yield from item.rules()


def _raise_broken(item: Checked) -> None:
    for rule in _all_rules(item):
        if not np.all(rule.holds):
            shown = np.array2string(np.asarray(getattr(item, rule.field)), separator=", ", threshold=16)
            raise ValueError(f"{type(item).__name__}.{rule.field} must be {rule.text}, got {' '.join(shown.split())}.")


def _walk(tree: Any) -> Iterator[Checked]:
    for item in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Checked)):
        if isinstance(item, Checked):
            yield from _walk([getattr(item, f.name) for f in dataclasses.fields(item)])
            yield item


def built_in(kind: Kind) -> Kind:
    """Mark one of this library's classes. The mark is not inherited, since a user's subclass may do anything.

    A marked class is traced faster, under `jax.disable_jit`, so its loops must be those of `_jax.control`. A marked
    contract has its lists padded as `contracts.lists` describes, so it must count dates with `date_count`. Its rules
    are trusted: they are not searched for plain kinks, and get a coarser solve only where the planner asks for one.
    """
    BUILT_IN.add(kind)
    return kind


def is_built_in(tree: Any) -> bool:
    """Whether it holds no class or function of a user's."""
    parts = [part for item in _walk(tree) for part in (item, *vars(item).values()) if part is item or callable(part)]
    return all(type(part) in BUILT_IN for part in parts)


def is_valid(tree: Any) -> Bool[Array, ""]:
    """Whether every rule holds, as data: the form that works under `jit`."""
    return functools.reduce(operator.and_, (jnp.all(rule.holds) for item in _walk(tree) for rule in _all_rules(item)))


def raise_invalid(tree: Any) -> None:
    """Name the first broken rule of objects that skipped their constructor, as `eqx.tree_at` does."""
    for item in _walk(tree):
        _raise_broken(item)


def declarations(tree: Any) -> Iterator[tuple[Any, str, Mapping[str, Any]]]:
    """For each leaf, in order: the innermost object that holds it, its field's name, and what that declares."""
    for path, _ in jax.tree_util.tree_leaves_with_path(tree):
        item, owner, name = tree, None, ""
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(item):
                owner, name, item = item, key.name, getattr(item, key.name)
            elif isinstance(key, jax.tree_util.SequenceKey | jax.tree_util.DictKey):
                item = item[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
            else:
                item = None
        yield owner, name, {} if owner is None else owner.__dataclass_fields__[name].metadata


def fields_in_role(owner: Any, role: Role) -> list[str]:
    """A class of the user's that declares no field in this role has its `sigma`, or its `correlation`, taken for it."""
    fields = dataclasses.fields(owner)
    declared = [field.name for field in fields if field.metadata.get("role") == role]
    if declared or role == "term" or type(owner) in BUILT_IN:
        return declared
    usual = {"volatility": "sigma"}.get(role, role)
    return [field.name for field in fields if field.name == usual and not field.metadata.get("role")]


def require_list(owner: Checked, field: str, fewest: int = 1, most: int | None = None) -> None:
    name, value = f"{type(owner).__name__}.{field}", getattr(owner, field)
    if value.ndim != 1 or value.size < fewest:
        count = ("", "one or more ", "two or more ")[fewest]
        raise ValueError(f"{name} must be a list of {count}numbers, got shape {value.shape}.")
    if most is not None and value.size > most:
        raise ValueError(f"{name} has {value.size:,} entries, over the limit of {most:,}. Use fewer.")


def as_count(value: Any) -> Any:
    return operator.index(value) if hasattr(value, "__index__") else value


def require_count(owner: Checked, field: str, most: int | None = None) -> None:
    if not isinstance(value := getattr(owner, field), int) or value < 0 or (most is not None and value > most):
        span = ">= 0" if most is None else f"from 0 to the limit of {most:,}"
        raise ValueError(f"{type(owner).__name__}.{field} must be a whole number {span}, got {value!r}.")


def require_type(owner: Checked, field: str, kind: Any, example: str) -> None:
    if not isinstance(value := getattr(owner, field), kind):
        raise ValueError(f"{type(owner).__name__}.{field} must be {example}, got {type(value).__name__}.")
