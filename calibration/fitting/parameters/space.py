"""The coordinates in which optimisers move: a box, every point of which respects the bounds on the parameters.

A coordinate is asinh(value / unit): a logarithm for large values, and linear near zero, so that a bound can be
reached and left again. Two kinds of parameter have a range that depends on others, and are placed within it instead:
NIG's beta (on a logit scale) and probabilities (each takes a share of what the earlier ones left).
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

import fstjax as fst
from fstjax._jax.arrays import namespace
from fstjax.numerics.elementary import clip_value

from ...quotes.black import Floats
from .layout import ParameterLayout, Slot
from .ranges import Scales, is_weight, keeps_its_sign, search_for, valid_ends

Fixed = Mapping[str, Any] | Iterable[str]
Bounds = Mapping[str, tuple[float | None, float | None]]

_LOGIT = 12.0
_TAIL = 0.01  # NIG's tails decay at least this much faster than they must


class Box:
    """Optimisers that know no bounds move an angle, whose sine spans each coordinate."""

    lower: Floats
    upper: Floats

    def at_angle(self, angle: Any) -> Any:
        half = (self.upper - self.lower) / 2
        return self.lower + half * (1 + namespace(angle).sin(angle / half))

    def angle(self, point: Any, margin: float = 0.0) -> Any:
        xp, half = namespace(point), (self.upper - self.lower) / 2
        return half * xp.arcsin(xp.clip((point - self.lower) / half - 1, margin - 1, 1 - margin))


class Space(Box):
    """`values` are those of the model given, and NaN for a class. `free` marks the slots that have a coordinate."""

    kept_positive: tuple[str, ...] = ()
    """The fields of a user's model that are, only because they start so."""
    has_weights = False
    """Whether the model holds anything like a network."""

    def __init__(self, layout: ParameterLayout, values: Floats, scales: Scales, fixed: Fixed, bounds: Bounds) -> None:
        self.layout, slots = layout, layout.slots
        given, names = [None if np.isnan(value) else value for value in values], np.array([s.array for s in slots])
        arrays = [values[names == name] for name in names]
        searches = [search_for(slot, scales, given[k], arrays[k]) for k, slot in enumerate(slots)]
        self.least, self.most, self._unit = (np.array([search[k] for search in searches]) for k in range(3))
        self._starts = np.array([search.starts for search in searches])
        for k, slot in enumerate(slots):
            # CGMY is a pure-jump model unless the user starts it with a diffusion, or bounds one.
            asked = given[k] or any(k in _matching(layout, name) for name in bounds)
            if issubclass(slot.owner, fst.CGMY) and slot.field == "sigma" and not asked:
                self.most[k] = 0.0
        self._bound(bounds)
        self._fix(fixed, values, bounds)
        dates = [k for k, slot in enumerate(slots) if issubclass(slot.owner, fst.DatedJump) and slot.field == "time"]
        self.least[dates] = self.most[dates] = values[dates]
        self._make_box()
        free = [(k, slots[k], arrays[k]) for k in np.flatnonzero(self.free)]
        kept = (s.array for k, s, own in free if keeps_its_sign(s, values[k], own) and self.least[k] == searches[k][0])
        self.kept_positive = tuple(dict.fromkeys(kept))
        self.has_weights = any(is_weight(slot, array) for _, slot, array in free)

    @property
    def limits(self) -> dict[str, Floats]:
        """What settles the coordinates."""
        return {"least": self.least, "most": self.most, "unit": self._unit}

    @classmethod
    def within(cls, layout: ParameterLayout, limits: Mapping[str, Any]) -> "Space":
        """The space that had these `limits`, whose starts are spread over the whole of it."""
        space = cls.__new__(cls)
        space.least, space.most, space._unit = (np.array(limits[name], float) for name in ("least", "most", "unit"))
        space.layout, space._starts = layout, np.column_stack([space.least, space.most])
        space._make_box()
        return space

    def _make_box(self) -> None:
        slots = self.layout.slots
        self._betas = [k for k, slot in enumerate(slots) if issubclass(slot.owner, fst.NIG) and slot.field == "beta"]
        self._shares = [k for k, slot in enumerate(slots) if slot.is_share]
        self._make_room()
        self.free = self.least < self.most
        lower, upper = np.arcsinh(self.least / self._unit), np.arcsinh(self.most / self._unit)
        lower[self._betas], upper[self._betas] = -_LOGIT, _LOGIT
        lower[self._shares], upper[self._shares] = 0.0, 1.0
        self.lower, self.upper = lower[self.free], upper[self.free]

    def _bound(self, bounds: Bounds) -> None:
        for name, ends in bounds.items():
            for k in _matching(self.layout, name):
                try:
                    low, high = (None if end is None else float(end) for end in ends)
                except (TypeError, ValueError):
                    raise ValueError(f"The bounds of {name} must be a pair (lower, upper), got {ends!r}.") from None
                lowest, highest = valid_ends(self.layout.slots[k])
                self.least[k] = self.least[k] if low is None else np.clip(low, max(lowest, -1e6), None)
                self.most[k] = self.most[k] if high is None else np.clip(high, None, min(highest, 1e6))
                if not self.least[k] <= self.most[k]:
                    raise ValueError(
                        f"The bounds of {name} leave it no room: they come to {self.least[k]:g} and {self.most[k]:g}. "
                        "Give both ends, the lower one first, within the parameter's valid range."
                    )

    def _fix(self, fixed: Fixed, values: Floats, bounds: Bounds) -> None:
        names = [fixed] if isinstance(fixed, str) else fixed
        for name, given in (fixed if isinstance(fixed, Mapping) else dict.fromkeys(names)).items():
            for k in _matching(self.layout, name):
                slot = self.layout.slots[k]
                if given is None and np.isnan(values[k]):
                    raise ValueError(f"{name} has no value to be fixed at. Give one, or start from a model.")
                value = values[k] if given is None else _entry(given, slot, name)
                if any(k in _matching(self.layout, other) for other in bounds) and not (
                    self.least[k] <= value <= self.most[k]
                ):
                    raise ValueError(f"{slot.name} is fixed at {value:g}, outside the bounds given for it.")
                self.least[k] = self.most[k] = value

    def _make_room(self) -> None:
        for k in self._betas:
            self.least[k - 1] = max(self.least[k - 1], _TAIL - self.most[k], self.least[k] + 1 + _TAIL)
            if self.least[k - 1] > self.most[k - 1]:
                raise ValueError("NIG.beta must be > -alpha and < alpha - 1, which the fixed values and bounds forbid.")
        for k in self._shares:
            if self.least[[k, *self._siblings(k)]].sum() > 1 + 1e-12:
                raise ValueError("The probabilities that are fixed or bounded add up to more than 1.")

    def _siblings(self, k: int) -> list[int]:
        """The other probabilities of the same field."""
        return [j for j in self._shares if j != k and self.layout.slots[j].array == self.layout.slots[k].array]

    def _room(self, k: int, values: Any) -> tuple[Any, Any]:
        """The range of a dependent slot, given the values of the slots before it."""
        xp = namespace(values)
        if k in self._betas:
            alpha = values[..., k - 1]
            return xp.maximum(self.least[k], _TAIL - alpha), xp.minimum(self.most[k], alpha - 1 - _TAIL)
        taken = sum(values[..., j] if j < k else self.least[j] for j in self._siblings(k))
        return self.least[k], xp.minimum(self.most[k], 1 - taken)

    def _decode(self, point: Any) -> Any:
        xp, slots = namespace(point), np.eye(len(self.free))
        full = point @ slots[self.free]
        values = xp.where(self.free, self._unit * xp.sinh(full), self.least)
        for k in self._betas + self._shares:
            if self.free[k]:
                low, high = self._room(k, values)
                value = low + (high - low) * (1 / (1 + xp.exp(-full[..., k])) if k in self._betas else full[..., k])
                values = xp.where(slots[k] > 0, value[..., None], values)
        return values

    def values(self, point: Any) -> Any:
        """Every slot's value at a point, which may be traced."""
        clip: Any = np.clip if namespace(point) is np else clip_value
        return clip(self._decode(point), self.least, self.most)

    def slopes(self, point: Any) -> Any:
        """d values / d point, as [slots, coordinates]. On the host that is a complex step, exact to rounding."""
        if namespace(point) is not np:
            return jax.jacfwd(self._decode)(point)
        return self._decode(point + 1e-30j * np.eye(len(point))).imag.T * 1e30

    def point(self, values: Any) -> Any:
        """The point nearest to these values, which may be traced."""
        xp = namespace(values)
        values = xp.clip(values, self.least, self.most)
        full = xp.arcsinh(values / self._unit)
        for k in self._betas + self._shares:
            low, high = self._room(k, values)
            share = xp.clip((values[k] - low) / xp.maximum(high - low, 1e-100), 0, 1)
            own = xp.log(xp.maximum(share, 1e-9) / xp.maximum(1 - share, 1e-9)) if k in self._betas else share
            full = xp.where(np.arange(len(full)) == k, own, full)
        return xp.clip(full[self.free], self.lower, self.upper)

    def draw(self, count: int, seed: int) -> Floats:
        """Starts that are spread evenly along each coordinate."""
        ends = np.clip(self._starts.T, self.least, self.most)
        missed = ends[0] == ends[1]  # the user's bounds are away from the usual starts
        low, high = np.arcsinh(np.where(missed, [self.least, self.most], ends) / self._unit)
        low[self._betas], high[self._betas] = -2.5, 0.5
        low[self._shares], high[self._shares] = 0.0, 1.0
        generator = np.random.default_rng(seed)
        strata = generator.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        return (low + (high - low) * (strata + generator.random(strata.shape)) / count)[:, self.free]


def _matching(layout: ParameterLayout, name: str) -> list[int]:
    """The slots that a name means: `sigma` is that of every regime, and `generator[0]` a whole row."""
    pattern = re.compile(rf"(.*\.)?{re.escape(str(name))}([.\[].*)?")
    if found := [k for k, slot in enumerate(layout.slots) if pattern.fullmatch(slot.name)]:
        return found
    raise ValueError(f"The model has no parameter {name!r}. Its parameters are: {', '.join(layout.names)}.")


def _entry(given: Any, slot: Slot, name: str) -> float:
    """A slot's value out of one number, or out of the whole field."""
    try:
        array = np.asarray(given, dtype=float)
        value = float(array[slot.entry[-array.ndim :] if array.ndim else ()])
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"{name} must be fixed at one number, or at an array of its own shape, got {given!r}."
        ) from None
    if array.ndim and slot.is_share and not abs(array.sum() - 1) <= 1e-8:
        raise ValueError(f"{slot.field} must be probabilities that sum to 1, got {given!r}.")
    if array.ndim and slot.field == "generator" and not np.allclose(array.sum(-1), 0):
        raise ValueError(f"generator must be a matrix whose rows each sum to 0, got {given!r}.")
    lower, upper, closed = slot.valid
    if not (np.isfinite(value) and (lower <= value <= upper if closed else lower < value < upper)):
        ends = f"{'[' if closed else '('}{lower:g}, {upper:g}{']' if closed else ')'}"
        raise ValueError(f"{slot.name} cannot be fixed at {value:g}: its valid range is {ends}.")
    return value
