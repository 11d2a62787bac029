"""Many models as a few arrays, so that a program's length does not grow with their number."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.control import in_turn
from ..fields import is_traced


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or type(leaf) in (int, float)


class Stack(eqx.Module):
    """A list of models that can be indexed. Those of one family share a model whose arrays have a first axis."""

    families: tuple[Any, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """For each family, its places in the list."""
    ranks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The axes that each array has at first. `vmap` and `greeks` put any others before those."""

    def __init__(self, families: Sequence[Any], members: Sequence[Sequence[int]]) -> None:
        self.families, self.members = tuple(families), tuple(map(tuple, members))
        self.ranks = tuple(tuple(x.ndim for x in jax.tree.leaves(own) if eqx.is_array(x)) for own in self.families)

    @classmethod
    def of(cls, models: Sequence[Any]) -> "Stack":
        places: dict[Any, list[int]] = {}
        for k, model in enumerate(models):
            leaves, structure = jax.tree.flatten(model)
            family = structure, *(np.shape(leaf) if _is_number(leaf) else id(leaf) for leaf in leaves)
            places.setdefault(family, []).append(k)

        def stacked(*leaves: Any) -> Any:
            xp: Any = jnp if is_traced(leaves) else np
            return jnp.asarray(xp.stack([xp.asarray(x, float) for x in leaves])) if _is_number(leaves[0]) else leaves[0]

        families = (jax.tree.map(stacked, *(models[k] for k in members)) for members in places.values())
        return cls(list(families), list(places.values()))

    def __len__(self) -> int:
        return sum(map(len, self.members))

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return [self[k] for k in place]
        family = next(k for k, members in enumerate(self.members) if place in members)
        row, ranks = self.members[family].index(place), iter(self.ranks[family])

        def own(leaf: Any) -> Any:
            return leaf[(..., row, *(slice(None),) * (next(ranks) - 1))] if eqx.is_array(leaf) else leaf

        return jax.tree.map(own, self.families[family])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    @property
    def samples(self) -> list[Any]:
        """One of each family."""
        return [self[members[0]] for members in self.members]

    def map(self, function: Callable[[Any], Array], together: bool = False) -> Array:
        """`function` of every model, stacked. They take turns, which bounds the memory, unless `together`."""

        def of(family: Any, members: tuple[int, ...]) -> Array:
            arrays, rest = eqx.partition(family, eqx.is_array)
            if len(members) == 1 or not jax.tree.leaves(arrays):
                one = function(self[members[0]])
                return jnp.broadcast_to(one, (len(members), *one.shape))
            run = (lambda each, items: jax.vmap(each)(items)) if together else in_turn
            return run(lambda one: function(eqx.combine(one, rest)), arrays)

        results = jnp.concatenate(list(itertools.starmap(of, zip(self.families, self.members, strict=True))))
        order = np.concatenate(self.members)
        return results if (np.diff(order) > 0).all() else results[np.argsort(order)]
