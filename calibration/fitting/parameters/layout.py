"""A model as a vector of named numbers, and back."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import fstjax as fst
from fstjax._jax.arrays import namespace
from fstjax.fields import is_traced, on_device

from ...quotes.black import Floats

_ROLES = {
    (fst.RegimeSwitching, "generator"): "generator",
    (fst.RegimeSwitching, "switch_jumps"): "off diagonal",
    (fst.RegimeSwitching, "initial"): "shares",
    (fst.DatedJump, "probabilities"): "shares",
    (fst.DatedJump, "means"): "centred",
}
"""The arrays of which some entries follow from the others."""


def _role(owner: type, field: str) -> str:
    return next((role for (kind, name), role in _ROLES.items() if name == field and issubclass(owner, kind)), "")


class Slot(NamedTuple):
    """One number of a model, such as `regimes[1].sigma`: an `entry` of the `field` of an `owner`."""

    name: str
    owner: type
    field: str
    entry: tuple[int, ...]

    @property
    def array(self) -> str:
        """The name of the whole field."""
        return self.name.removesuffix("".join(f"[{i}]" for i in self.entry))

    @property
    def is_share(self) -> bool:
        """Whether it is one of some probabilities that sum to 1."""
        return _role(self.owner, self.field) == "shares"

    @property
    def valid(self) -> tuple[float, float, bool]:
        """The ends of the valid range, and whether they belong to it."""
        if issubclass(self.owner, fst.RegimeSwitching) and self.field == "generator":
            return 0.0, math.inf, True
        declared = self.owner.ranges() if issubclass(self.owner, fst.Model) else {}
        return declared.get(self.field, (-math.inf, math.inf, False))


@dataclasses.dataclass(frozen=True)
class ParameterLayout:
    """A model's structure without its numbers. Equal layouts share one compiled program.

    The slots are the independent numbers: a generator's diagonal and the last of any probabilities follow from the
    others, the diagonal of the switch jumps is zero, and the means of a dated jump sum to zero.
    """

    slots: tuple[Slot, ...]
    tree: Any
    leaves: tuple["_Leaf", ...]

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self.slots]

    def build(self, values: Any) -> fst.Model:
        """The model with these values, which may be traced. Nothing is checked: an invalid model prices to NaN."""
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        return self.tree.unflatten([leaf.build(values, xp) for leaf in self.leaves])


class _Leaf(NamedTuple):
    shape: tuple[int, ...] | None
    first: int = 0
    role: str = ""
    constant: Any = None

    def indices(self) -> list[tuple[int, ...]]:
        every = list(np.ndindex(*self.shape or ()))
        if self.role in ("shares", "centred"):
            return every[:-1]
        return [index for index in every if not self.role or index[0] != index[1]]

    def build(self, values: Any, xp: Any) -> Any:
        if self.shape is None:
            return self.constant
        indices = self.indices()
        own = values[self.first : self.first + len(indices)]
        if not self.role:
            return as_leaf(own.reshape(self.shape))
        if self.role == "centred":
            return as_leaf(xp.append(own, -own.sum()))
        if self.role == "shares":
            rest = 1 - own.sum(keepdims=True)
            # Rounding must not push the last probability below zero, nor take away its derivative there.
            rounding = (rest < 0) * (rest > -1e-12) * (rest if xp is np else jax.lax.stop_gradient(rest))
            return as_leaf(xp.concatenate([own, rest - rounding]))
        basis = np.zeros((*self.shape, len(indices)))
        for k, index in enumerate(indices):
            basis[(*index, k)] = 1.0
            if self.role == "generator":
                basis[index[0], index[0], k] = -1.0
        return as_leaf(basis @ own + 0.0)


def as_leaf(numbers: Any) -> jax.Array:
    """A JAX array, with nothing compiled for a new shape."""
    return on_device(np.asarray(numbers)) if namespace(numbers) is np else numbers


def lay_out(model: fst.Model) -> tuple[ParameterLayout, Floats]:
    """The layout of a model, which may be traced, and its values."""
    found, tree = jax.tree_util.tree_flatten_with_path(model)
    xp: Any = jnp if is_traced(model) else np
    slots: list[Slot] = []
    leaves, values = [], [np.zeros(0)]
    for path, value in found:
        if not (eqx.is_inexact_array(value) or type(value) in (int, float)):
            leaves.append(_Leaf(None, constant=value))
            continue
        (owner, field), value = _owner(model, path), xp.asarray(value, float)
        leaves.append(leaf := _Leaf(value.shape, len(slots), _role(owner, field)))
        indices, name = leaf.indices(), jax.tree_util.keystr(path).lstrip(".")
        slots += [Slot(name + "".join(f"[{i}]" for i in index), owner, field, index) for index in indices]
        value = value - value.mean() if leaf.role == "centred" else value
        values.append(value[*np.array(indices, int).reshape(-1, value.ndim).T] if leaf.role else value.ravel())
    return ParameterLayout(tuple(slots), tree, tuple(leaves)), xp.concatenate(values)


def _owner(item: Any, path: tuple[Any, ...]) -> tuple[type, str]:
    """The class and the field of the last attribute on the way to a leaf."""
    owner, field = type(item), ""
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            owner, field, item = type(item), key.name, getattr(item, key.name)
        else:
            item = item[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
    return owner, field
