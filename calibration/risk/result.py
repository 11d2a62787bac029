"""`Risk`: what `book_risk` found, and the files that it can be written as."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from fstjax.io.writing import write_table

from .figures import RiskFigures

TABLES = ("totals", "pnl", "trades", "quotes", "buckets", "hedge", "ladder")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Risk(RiskFigures):
    """What `book_risk` found. Derivatives are per unit and per year, so a vega of 500 is 5 for one vol point.

    Attributes:
        title: The model, the underlying and the date.
        spot: That of the fit.
        totals: The book's `value`, `delta`, `gamma`, `theta`, `rho`, `vega`, `vanna` and `volga`.
        trades: As `price_book` gives them, with the Greeks of one contract. With a later fit, each part of the
            position's change is in a column such as `pnl_spot`. A row whose `status` is "error" is in no sum.
        quotes: The book's `quote_risk`: its `vega` against each quote, and the `hedge` that matches it exactly.
        buckets: That vega, summed by expiry (rows) and by strike over spot (columns).
        hedge: A few quoted options, with the `quantity` of each to buy, and that position's `vega` and `delta`.
        hedge_shares: The units of the underlying to buy with them, to leave no delta.
        hedge_leaves: The share of the book's deviation, under smooth moves of the vols, that is left with them.
        ladder: The change in value, by a relative move of the spot (rows) and a move of every vol (columns).
        pnl: With a later fit: `time`, `spot`, `rates`, `vols`, `remainder`, and their sum, the `change`.
        elapsed: The years to that fit.
        notes: What was assumed.
        warnings: What is left out or in doubt.
        seconds: The time that each stage took, with any compilation.
    """

    def tables(self) -> dict[str, pd.DataFrame]:
        """The totals, the parts of any change in value, and the tables, each as flat rows, by name."""
        buckets = self.buckets.melt(value_name="vega", ignore_index=False).reset_index()
        ladder = self.ladder.melt(value_name="change", ignore_index=False).reset_index()
        totals, pnl = (None if own is None else own.to_frame().T for own in (self.totals, self.pnl))
        found = totals, pnl, self.trades, self.quotes, buckets, self.hedge, ladder
        return {name: table for name, table in zip(TABLES, found, strict=True) if table is not None}

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain dicts, lists and numbers. None stands for NaN."""
        found = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name, table in self.tables().items():
            rows = table.astype(object).where(table.notna(), None).to_dict("records")
            found[name] = rows[0] if name in ("totals", "pnl") else rows
        plain: dict[str, Any] = json.loads(json.dumps(found), parse_constant=lambda _: None)
        return plain

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Write each of `tables()` as a CSV file in the `folder`, which is made if need be."""
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
        for name, table in self.tables().items():
            write_table(table, Path(folder).expanduser() / f"{name}.csv")

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write the tables and their plots to `path`, as one HTML page that needs no other file."""
        from .page import write

        write(self, path)

    def __repr__(self) -> str:
        totals = self.totals.to_string(float_format="{:,.6g}".format)
        return "\n".join(
            [f"Risk({self.title}; {len(self.trades):,} trades)", totals, *(f"  - {s}" for s in self.warnings)]
        )
