"""A book from a file, a DataFrame or a `Portfolio`, as rows to price and as the table that they go back into."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.trades.book import reader, results, terms, unread
from fstjax.trades.book.batches import Priced

from ..fit import Fit
from ..quotes.black import Floats

Names = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Positions:
    """Each list has an entry for each row."""

    options: list[Any]
    """None for a row that cannot be read."""
    sizes: Floats
    names: list[Names]
    """The underlyings. Cash may have none."""
    trades: reader.Trades
    source: Any
    notes: list[str]

    @classmethod
    def of(cls, book: Any, fits: Mapping[str, Fit], **reading: Any) -> Self:
        """With only one fit, every row is taken to be on it, or to be a bad one."""
        if isinstance(book, fst.Contract | fst.Portfolio):
            if len(fits) > 1:
                raise TypeError("A Portfolio does not name its underlyings. Give a table with a column underlying.")
            whole = fst.Portfolio(book) if not isinstance(book, fst.Portfolio) else book
            options: list[Any] = list(whole.options)
            count, source, notes = len(options), None, []
            known = {"maturity": [float(each.maturity) for each in options], "quantity": whole.quantities.tolist()}
            kinds = [("contract", [type(each).__name__ for each in options])]
            trades = reader.Trades(list(range(count)), [None] * count, [""] * count, known, kinds, [], [()] * count)
        else:
            todays = {name or None: reader.Today(fit.clock, fit.market) for name, fit in fits.items()}
            trades, source = reader.read_on(book, todays, **reading), book
            options = [contract and terms.one(contract) for contract in trades.contracts]
            notes = [unread.notice(trades.unread)] if trades.unread else []
            if "quantity" not in trades.terms:
                notes.append("The book has no quantity column, so it holds one of each row.")
                trades.terms["quantity"] = [1.0] * len(trades.lines)
        names = trades.terms["underlying"] if len(fits) > 1 else [tuple(fits)] * len(options)
        return cls(options, np.array(trades.sizes), names, trades, source, notes)

    def groups(self) -> dict[tuple[Names, tuple[float, ...]], list[int]]:
        """The rows that were read, by their underlyings and any correlation between those."""
        found: dict[Any, list[int]] = {}
        correlations = self.trades.terms.get("correlation", [None] * len(self.options))
        for row, option in enumerate(self.options):
            if option is not None:
                found.setdefault((self.names[row], correlations[row] or ()), []).append(row)
        return found

    def table(self, numbers: dict[str, Floats], refusals: dict[int, str], doubts: dict[int, str]) -> pd.DataFrame:
        """As `price_book` gives it, with no Greeks. `numbers` and `refusals` are as for `Priced`."""
        table = results.tabulate(self.trades, Priced(numbers, refusals), self.source)
        status, messages = table["status"].to_numpy(object, copy=True), table["message"].to_numpy(object, copy=True)
        for row, message in doubts.items():
            if status[row] == "ok":
                status[row], messages[row] = "doubtful", message
        return table.assign(status=status, message=messages)
