"""From a row as a desk writes it to a contract's terms: its kind, its symbol, and the sign and size of its position."""

import dataclasses
import re
from collections.abc import Callable, Collection
from typing import Any

from ...io import listings, symbols
from ...io.errors import shown
from ...market import Market
from .cells import Notation, is_blank
from .words import KINDS, TradeKind

Row = dict[str, Any]
"""By the meaning of each column, what its cell holds, or None if it is empty."""

LISTED_MULTIPLIER = 100.0
"""That of a standard option on a US exchange."""

CURRENCIES = frozenset(["CASH", "USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "HKD", "INR", "CNY", "KRW", "SEK"])
"""What a row of cash may have as its underlying."""

_TICKER = re.compile(r"[.^$]?[A-Z][A-Z.]{0,5}(?: [A-Z]{2})?(?i: equity| index)?")
_SIZED = ("notional", "vega_notional")
_NO_MULTIPLIER = ("stock", "cash", "payment")


def option_symbol(cell: str) -> symbols.SymbolTerms | None:
    """The terms in a cell that is the symbol of an option and gives its day."""
    found = symbols.contract(cell)
    return found if found.side and found.expiry else None


def is_ticker(cell: str) -> bool:
    return bool(_TICKER.fullmatch(cell))


def names_in(underlying: str, symbol: str, known: Collection[str | None]) -> tuple[str, ...]:
    """A row's underlyings, from those two cells. A list is read as one only if it holds a name that is `known`."""
    if is_blank(underlying):
        listed, first = option_symbol(symbol), symbol.partition(" ")[0]
        underlying = listed.root if listed else symbol if is_ticker(symbol) else first if is_ticker(first) else ""
    whole = listings.underlying_of(underlying)
    for marks in () if whole in known else (r"[/,;|+&]", r"\s+"):
        parts = tuple(listings.underlying_of(part) for part in re.split(marks, underlying) if part.strip())
        if len(parts) > 1 and any(part in known for part in parts):
            return parts
    return (whole,) if whole else ()


@dataclasses.dataclass(frozen=True)
class Blotter:
    """What the rows on one underlying are completed with."""

    notation: Notation
    market: Market | None
    signs_sales: bool
    """Whether no sale in the book has a positive quantity, so that a negative one repeats its side."""

    def steps(self, columns: Collection[str]) -> list[Callable[[Row], None]]:
        """Those that a book with these columns needs. Each changes a row in place, or raises a ValueError."""
        needs: dict[Callable[[Row], None], bool] = {
            _settle_kind: True,
            self._settle_symbol: "symbol" in columns,
            self._settle_linear: True,
            self._settle_side: "side" in columns,
            _settle_multiplier: "multiplier" in columns,
        }
        return [step for step, needed in needs.items() if needed]

    def _settle_symbol(self, row: Row) -> None:
        """An option's symbol gives its terms, and any cell that repeats one must agree."""
        text, names = row.pop("symbol") or "", row["underlying"]
        if (listed := option_symbol(text)) is None or listed.expiry is None:
            if text and not row.get("payoff") and not row.get("style"):
                raise ValueError(
                    f"The symbol {shown(text)} is not an option's, such as AAPL240419C00170000. "
                    "Correct it, or fill in the product."
                )
            return
        if names != (listings.underlying_of(listed.root),):
            raise ValueError(f"The symbol {shown(text)} is not on the row's underlying. Correct one of them.")
        if listed.loose and row.get("strike") is None:
            raise ValueError(
                f"The strike in {shown(text)} may be in dollars or thousandths. Put it in a column strike."
            )
        product, is_us = listings.product_of(listed.root), listed.exchange == listings.US.name
        at_open = product is not None and product.settles != "close" and listed.root not in product.closing_roots
        try:
            maturity = self.notation.on_day(listed.expiry, earliest=at_open)
        except ValueError as error:
            raise ValueError(f"The expiry in {shown(text)} {error}.") from None
        said: Row = {"payoff": "call" if listed.side == "C" else "put"}
        said |= {} if listed.loose else {"strike": listed.strike}
        differing = [name for name, value in said.items() if row.get(name) not in (None, value)]
        if row.get("maturity") is not None and abs(row["maturity"] - maturity) > 0.5 / 365:
            differing.append("expiry")
        if differing:
            raise ValueError(f"The {differing[0]} is not that of the symbol {shown(text)}. Correct one of them.")
        row |= said | {"maturity": maturity}
        row["style"] = row.get("style") or (product and product.style) or ("american" if is_us else None)
        if row.get("multiplier") is None:
            if not is_us or listed.root[-1].isdigit():  # a root such as AAPL1 has been adjusted
                raise ValueError(f"The size of the contract {shown(text)} is not known. Give it a multiplier.")
            row["multiplier"] = LISTED_MULTIPLIER

    def _settle_linear(self, row: Row) -> None:
        """Cash is a payment today, and a future with no strike is taken at today's forward."""
        if (style := row.get("style")) == "cash":
            if row["underlying"]:
                raise ValueError(
                    f"Cash in {row['underlying'][0]} may mean its shares. Write stock, or empty the underlying."
                )
            amount = row.pop("cash", None) or row.pop("notional", None)
            if amount is None and row.get("quantity") is None:
                raise ValueError("The amount of cash is missing. Put it in the column quantity.")
            row |= {"style": "payment", "cash": amount or 1.0, "maturity": row.get("maturity") or 0.0}
            row["quantity"] = 1.0 if row.get("quantity") is None else row["quantity"]
        elif style == "future":
            if row.get("multiplier") is None:
                raise ValueError("A future needs its multiplier, such as 50. Put it in the column multiplier.")
            if row.get("strike") is None and row.get("maturity") is not None and self.market is not None:
                row["strike"] = float(self.market.forward(max(row["maturity"], 0.0)))
        elif row.get("quantity", 1) is None and any(row.get(name) for name in _SIZED):
            row["quantity"] = 1.0

    def _settle_side(self, row: Row) -> None:
        side, quantity = row.pop("side"), row.setdefault("quantity", 1.0)
        if quantity is None or (side is None and (quantity <= 0 or row.get("style") == "payment")):
            return
        if side is None:
            raise ValueError("The side is empty. Fill in buy or sell.")
        if quantity < 0 and not (side == "sell" and self.signs_sales):
            raise ValueError(
                f"The quantity is negative and the side is {side}, so the position may be long or short. "
                "Give every quantity without a sign, or every sale a negative one."
            )
        row["quantity"] = -abs(quantity) if side == "sell" else quantity


def _settle_kind(row: Row) -> None:
    """The style and the payoff, whichever of the `KINDS` holds each."""
    said: list[TradeKind] = [found for name in KINDS if (found := row.get(name)) is not None]
    styles, payoffs = ({word for word in words if word} for words in zip(*said, TradeKind(), strict=True))
    if len(styles) > 1:
        styles.discard("european")  # as the exercise of an Asian, say
    for name, words in (("style", styles), ("payoff", payoffs)):
        if len(words) > 1:
            raise ValueError(f"The row is both {' and '.join(sorted(words))}. Correct it.")
        if words or name in row:
            row[name] = words.pop() if words else None
    row.pop("product", None)


def _settle_multiplier(row: Row) -> None:
    if row["multiplier"] is None:
        if row.get("style") not in _NO_MULTIPLIER and not any(row.get(name) for name in _SIZED):
            raise ValueError("The multiplier is empty. Fill it in, with 1 if the quantity counts single units.")
        row["multiplier"] = 1.0
