"""`Portfolio`: many contracts on one underlying, each with a quantity."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..contracts.base import Contract
from ..fields import Checked, Numbers, as_array, declarations, is_traced, parameter, refuse_calendar


class Portfolio(Checked):
    """Many trades on one underlying, held as a flat list of single contracts with a quantity for each.

    `price`, `estimate` and `greeks` give the sums, and trades of one kind share their compiled programs. A portfolio
    has no payoff of its own, so it is not a `Contract`, and cannot be part of one.

    Args:
        options: A list of contracts and portfolios, or one contract whose arrays stand for many.
        quantities: The units held, negative if short. It is one number, or one for each entry of the list, or an array
            in the shape that the one contract broadcasts to.
    """

    options: tuple[Contract, ...]
    quantities: Numbers = parameter()

    def __init__(self, options: "Holding | Sequence[Holding]", quantities: ArrayLike | Sequence[float] = 1.0) -> None:
        listed, shape = _listed(options)
        refuse_calendar("Portfolio.quantities", quantities)
        amounts = as_array(quantities)
        if not isinstance(amounts, jax.Array) or amounts.shape not in ((), shape):
            found = f"shape {amounts.shape}" if isinstance(amounts, jax.Array) else repr(quantities)
            raise ValueError(
                f"Portfolio.quantities must be one number, or one for each option, in the shape {shape}, got {found}."
            )
        amounts = jnp.broadcast_to(amounts, shape).reshape(-1)
        inner = [(each.options, each.quantities) if isinstance(each, Portfolio) else ((each,), None) for each in listed]
        if any(own is not None for _, own in inner):
            factors = jnp.concatenate([jnp.ones(1) if own is None else own for _, own in inner])
            amounts = factors * jnp.repeat(amounts, np.array([len(trades) for trades, _ in inner]))
        self.options, self.quantities = tuple(trade for trades, _ in inner for trade in trades), amounts

    @classmethod
    def from_book(cls, book: Any, **reading: Any) -> Self:
        """The portfolio of a table's rows. With no `quantity` column, it holds one of each.

        Args:
            book: A DataFrame or the path of a file, as for `price_book`.
            **reading: `date`, `columns`, `date_order`, `decimal`, `sheet`, `fixings` and `underlying`, as for
                `price_book`.

        Raises:
            ValueError: A row cannot be read. A sum would hide its absence.
        """
        from .book import reader, terms, unread  # these need pandas

        trades = reader.read(book, **reading)
        if trades.unread:
            logging.getLogger("fstjax").warning(unread.notice(trades.unread))
        if bad := [(line, problem) for line, problem in zip(trades.lines, trades.problems, strict=True) if problem]:
            raise ValueError(
                f"The book has bad rows: {len(bad):,} of {len(trades.lines):,}. Line {bad[0][0]}: {bad[0][1]} "
                "price_book lists them all."
            )
        return cls([terms.one(each) for each in trades.contracts if each], trades.sizes)

    @property
    def maturity(self) -> Array:
        """The last maturity of any of its trades, in years."""
        return jnp.stack([option.maturity for option in self.options]).max(0)

    def __repr__(self) -> str:
        kinds = [type(option).__name__ for option in self.options]
        return f"Portfolio({', '.join(f'{kinds.count(kind):,} {kind}' for kind in dict.fromkeys(kinds))})"


Holding = Contract | Portfolio
"""What `price`, `estimate` and `greeks` take."""


@functools.lru_cache(maxsize=1024)
def broadcasting_leaves(structure: Any) -> dict[int, str]:
    """The places and the names of the leaves that broadcast, in a contract of this structure."""
    fields = enumerate(declarations(structure.unflatten([0.0] * structure.num_leaves)))
    return {place: name for place, (_, name, declared) in fields if declared.get("broadcasts")}


def contract_shape(option: Holding) -> tuple[int, ...]:
    leaves, structure = jax.tree.flatten(option)
    shapes = {place: np.shape(leaves[place]) for place in broadcasting_leaves(structure)}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        named = ", ".join(f"{broadcasting_leaves(structure)[i]} {shape}" for i, shape in shapes.items() if shape)
        raise ValueError(f"These shapes do not broadcast together: {named}.") from None


def _listed(options: Any) -> tuple[list[Any], tuple[int, ...]]:
    """Single contracts and portfolios, and the shape that their quantities have."""
    if isinstance(options, Holding):
        listed, shape = single_contracts(options), contract_shape(options)
    else:
        listed = list(options) if isinstance(options, Sequence) and not isinstance(options, str) else [options]
        shape = (len(listed),)
    for place, option in enumerate(listed):
        if not isinstance(option, Holding):
            raise ValueError(
                f"Portfolio.options must be contracts such as European(Put(100), 1.0), got {type(option).__name__}. "
                "For a file or a DataFrame, use Portfolio.from_book."
            )
        if not isinstance(option, Portfolio) and (own := contract_shape(option)):
            raise ValueError(
                f"Portfolio.options[{place}] is an array of contracts, of shape {own}, but has one quantity. "
                "Put Portfolio(option, quantities) in its place."
            )
    if not listed:
        raise ValueError("Portfolio.options is empty. Give it one or more contracts.")
    return listed, shape


def single_contracts(option: Holding) -> list[Any]:
    """Those that its arrays stand for."""
    (leaves, structure), shape = jax.tree.flatten(option), contract_shape(option)
    varying = {i: leaves[i] for i in broadcasting_leaves(structure) if np.ndim(leaves[i])}
    xp: Any = jnp if is_traced(varying) else np
    columns = {i: [jnp.asarray(x) for x in xp.broadcast_to(leaf, shape).reshape(-1)] for i, leaf in varying.items()}
    return [
        jax.tree.unflatten(structure, [columns[i][k] if i in columns else leaf for i, leaf in enumerate(leaves)])
        for k in range(int(np.prod(shape)))
    ]
