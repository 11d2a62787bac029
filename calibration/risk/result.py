"""`Risk` and `DeskRisk`: what was found of a book, and the files that it can be written as."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fstjax.io.writing import write_table

from .figures import DeskFigures, RiskFigures

TABLES = ("totals", "pnl", "trades", "quotes", "buckets", "hedge", "ladder")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Risk(RiskFigures):
    """What `book_risk` found. Derivatives are per unit and per year, so a vega of 500 is 5 for one vol point.

    Attributes:
        title: The model, the underlying and the date.
        spot: That of the fit.
        totals: The book's `value`, `delta`, `gamma`, `theta`, `rho`, `vega`, `vanna` and `volga`, and its
            `sticky_strike_delta` and `sticky_strike_gamma`. Those two hold each vol at its strike, and `delta` and
            `gamma` hold the model still.
        trades: As `price_book` gives them, with the Greeks of one contract. If the book is aged, each part of the
            position's change is in a column such as `pnl_spot`. A row whose `status` is "error" is in no sum.
        quotes: The book's `quote_risk`: its `vega` against each quote, and the `hedge` that matches it exactly.
        buckets: That vega, summed by maturity (rows) and by strike over spot (columns).
        hedge: A few quoted options, with the `expiry` and the `quantity` of each to buy, and that position's `vega`,
            `delta` and `sticky_strike_delta`.
        hedge_shares: The units of the underlying to buy with them, to leave no delta.
        hedge_leaves: The share of the book's deviation, under smooth moves of the vols, that is left with them.
        ladder: The change in value, by a relative move of the spot (rows) and a move of every vol (columns).
        pnl: With a later fit: `time`, `spot`, `rates`, `vols`, `remainder`, and their sum, the `change`. With only
            `elapsed`, the first and the last.
        elapsed: The years that pass.
        notes: What was assumed.
        warnings: What is left out or in doubt.
        seconds: The time that each stage took, with any compilation. The refits run within that of the Greeks.
        expiries: By maturity, the date of each row of `buckets`, as in "2025-06-20". None if the quotes had no dates.
        complete: Whether every row is in every sum. If not, `warnings` names those that are left out.
        smile_followed: The share of the move that keeps each vol at its strike, as the spot moves, that a new fit
            follows. Sticky-strike Greeks are near Black's only if this is near 1.
    """

    def tables(self) -> dict[str, pd.DataFrame]:
        """The totals, the parts of any change in value, and the tables, each as flat rows, by name."""
        buckets = self.buckets.melt(value_name="vega", ignore_index=False).reset_index()
        buckets["expiry"] = buckets["maturity"].map(self.expiries)
        totals, pnl = (None if own is None else own.to_frame().T for own in (self.totals, self.pnl))
        found = totals, pnl, self.trades, self.quotes, buckets, self.hedge, _flat(self.ladder)
        return {name: table for name, table in zip(TABLES, found, strict=True) if table is not None}

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain dicts, lists and numbers. None stands for NaN."""
        found = _entries(self) | {"expiries": self.expiries.tolist()}
        return _strict(found | {name: found[name][0] for name in ("totals", "pnl") if found[name]})

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Write each of `tables()` as a CSV file in the `folder`, which is made if need be."""
        _write_tables(self.tables(), folder)

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write the tables and their plots to `path`, as one HTML page that needs no other file."""
        from .page import write

        write(self, path)

    def __repr__(self) -> str:
        totals = self.totals.to_string(float_format="{:,.6g}".format)
        return "\n".join(
            [f"Risk({self.title}; {len(self.trades):,} trades)", totals, *(f"  - {s}" for s in self.warnings)]
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeskRisk(DeskFigures):
    """What `desk_risk` found. Derivatives are per unit and per year.

    Attributes:
        names: The `Risk` of each underlying that has a trade. A worst-of note is in the Greeks, buckets and hedge of
            each of its underlyings, but not in their value, theta, rho, ladder or change in value.
        totals: A row for each underlying, for each list of them such as "AAPL/SPY", for any "cash", and their "total".
            So that they can be added, `cash_delta` and `cash_vanna` are times the spot, and `cash_gamma` its square.
        trades: As in `Risk`, for the whole book. A worst-of note's Greeks in each underlying are in `names`.
        ladder: The change in the whole book's value, as every spot and every vol move alike.
        pnl: If the book is aged, the parts of its change in value, with the rows of `totals`.
        notes, warnings, complete: As in `Risk`, for the whole book.
    """

    names: Mapping[str, Risk]

    def tables(self) -> dict[str, pd.DataFrame]:
        """As for `Risk`. The quotes, buckets and hedges of all names are stacked, with a column `underlying`."""
        own = {name: risk.tables() for name, risk in self.names.items()}
        found = {"totals": self.totals.reset_index(), "trades": self.trades, "ladder": _flat(self.ladder)}
        found |= {} if self.pnl is None else {"pnl": self.pnl.reset_index()}
        for table in ("quotes", "buckets", "hedge") if own else ():
            found[table] = pd.concat({name: each[table] for name, each in own.items()}, names=["underlying"])
            found[table] = found[table].reset_index("underlying").reset_index(drop=True)
        return {name: found[name] for name in TABLES if name in found}

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain dicts, lists and numbers. None stands for NaN."""
        found = {name: entry for name, entry in _entries(self).items() if name in vars(self)}
        return _strict(found | {"names": {name: risk.to_dict() for name, risk in self.names.items()}})

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Write each of `tables()` as a CSV file in the `folder`, which is made if need be."""
        _write_tables(self.tables(), folder)

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """Write the totals, and then each underlying's tables and plots, to `path` as one HTML page."""
        from .page import write_desk

        write_desk(self, path)

    def __repr__(self) -> str:
        totals = self.totals.to_string(float_format="{:,.6g}".format)
        return "\n".join([f"DeskRisk({len(self.trades):,} trades)", totals, *(f"  - {s}" for s in self.warnings)])


def _flat(ladder: pd.DataFrame) -> pd.DataFrame:
    return ladder.melt(value_name="change", ignore_index=False).reset_index()


def _entries(risk: Risk | DeskRisk) -> dict[str, Any]:
    """The fields, with a list of rows in place of each table."""
    found = {field.name: getattr(risk, field.name) for field in dataclasses.fields(risk)}
    tables = {name: table.astype(object).where(table.notna(), None) for name, table in risk.tables().items()}
    return found | {name: table.to_dict("records") for name, table in tables.items()}


def _strict(found: dict[str, Any]) -> dict[str, Any]:
    plain: dict[str, Any] = json.loads(json.dumps(found), parse_constant=lambda _: None)
    return plain


def _write_tables(tables: dict[str, pd.DataFrame], folder: str | os.PathLike[str]) -> None:
    Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_table(table, Path(folder).expanduser() / f"{name}.csv")
