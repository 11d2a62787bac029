"""A book from a file, a DataFrame or a `Portfolio`, as trades to price and as the table that they go back into."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.trades.book import reader, results, terms, unread
from fstjax.trades.book.batches import Priced
from fstjax.trades.revaluation import Valued

from ..quotes.black import Floats


@dataclasses.dataclass(frozen=True)
class Positions:
    options: list[fst.Contract]
    quantities: Floats
    rows: list[int]
    """Of each option. A row that cannot be read has none."""
    trades: reader.Trades
    source: Any
    notes: list[str]

    @classmethod
    def of(cls, book: Any, **reading: Any) -> Self:
        if isinstance(book, fst.Contract | fst.Portfolio):
            whole = fst.Portfolio(book) if not isinstance(book, fst.Portfolio) else book
            count, quantities = len(whole.options), np.asarray(whole.quantities)
            known = {"maturity": [float(each.maturity) for each in whole.options], "quantity": quantities.tolist()}
            kinds = [("contract", [type(each).__name__ for each in whole.options])]
            trades = reader.Trades(list(range(count)), [None] * count, [""] * count, known, kinds, [])
            return cls(list(whole.options), quantities, trades.lines, trades, None, [])
        trades = reader.read(book, **reading)
        notes = [unread.notice(trades.unread)] if trades.unread else []
        if "quantity" not in trades.terms:
            notes.append("The book has no quantity column, so it holds one of each row.")
            trades.terms["quantity"] = [1.0] * len(trades.lines)
        read = {row: terms.one(contract) for row, contract in enumerate(trades.contracts) if contract is not None}
        quantities = np.array([trades.terms["quantity"][row] for row in read], float)
        return cls(list(read.values()), quantities, list(read), trades, book, notes)

    def by_row(self, numbers: Floats) -> Floats:
        column = np.full(len(self.trades.lines), np.nan)
        column[self.rows] = numbers
        return column

    def lines(self, places: Any) -> str:
        """Of these options, for a sentence."""
        lines = [str(self.trades.lines[self.rows[place]]) for place in places]
        more = f" and {len(lines) - 8:,} more" if len(lines) > 8 else ""
        return f"line{'s' * (len(lines) > 1)} {', '.join(lines[:8])}{more}"

    def table(
        self, valued: Valued, greeks: dict[str, Floats], refusals: dict[int, str], doubts: dict[int, str]
    ) -> pd.DataFrame:
        """As `price_book` gives it."""
        first = {"price": valued.prices[:, 0], "error": valued.errors[:, 0], "allowed": valued.allowed[:, 0]}
        numbers = {name: self.by_row(own) for name, own in (first | greeks).items()}
        refused = {self.rows[place]: reason for place, reason in refusals.items()}
        priced = Priced(numbers | {"watched": np.zeros(len(self.trades.lines))}, refused)
        table = results.tabulate(self.trades, priced, self.source)
        status, messages = table["status"].to_numpy(object, copy=True), table["message"].to_numpy(object, copy=True)
        for place, message in doubts.items():
            if status[row := self.rows[place]] == "ok":
                status[row], messages[row] = "doubtful", message
        return table.assign(status=status, message=messages)
