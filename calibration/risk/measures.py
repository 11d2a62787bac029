"""`book_risk`: from a fit and a book to its `Risk`."""

import contextlib
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.arrays import on_host
from fstjax.engine.accuracy import Accuracy, check_accuracy
from fstjax.io.extrapolation import extrapolated
from fstjax.trades.revaluation import SPOTS, Revaluation, Scenario

from ..fit import Fit
from ..quotes.black import Floats
from ..refits import POINT
from ..reports.tables import heading
from . import explain, hedge
from .differences import Differences
from .positions import Positions
from .result import Risk

SPOT_MOVES = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_MOVES = (-0.05, -0.02, 0.0, 0.02, 0.05)

_MOST_MOVES = 41
_LADDER_SLACK = 10  # times the bound of a price
_EDGES = (0.7, 0.85, 0.95, 1.05, 1.15, 1.3)
_STICKY = "Delta and the spot's moves hold the model still, so a vol stays with its strike over the forward."


def book_risk(
    fit: Fit | str | os.PathLike[str],
    book: Any,
    *,
    later: Fit | str | os.PathLike[str] | None = None,
    elapsed: float | None = None,
    spot_moves: Sequence[float] = SPOT_MOVES,
    vol_moves: Sequence[float] = VOL_MOVES,
    accuracy: Accuracy = "standard",
    progress: Callable[[int, int], None] | None = None,
    **reading: Any,
) -> Risk:
    """A book's Greeks, its vega by quote with a hedge, and its value in scenarios. A bad row does not stop the rest.

    Args:
        fit: A `Fit`, or the path of a saved one. Its clock counts the book's dates.
        book: A `Portfolio`, or what `price_book` takes.
        later: A second fit, to which the change in the book's value is explained.
        elapsed: The years from one fit to the other, in place of what their dates give.
        spot_moves: The ladder's moves of the spot, where -0.1 is a fall of 10%.
        vol_moves: Its moves of every quoted vol, where 0.05 is a rise of 5 points. The model is fitted again for each.
        accuracy: As for `price`. The ladder's prices have ten times the bound.
        progress: Called with the prices done and the total.
        **reading: `columns`, `date_order`, `decimal`, `sheet` and `fixings`, as for `price_book`.

    Returns:
        The totals and tables, in the currency of the quotes. Derivatives are per unit and per year.

    Warns:
        UserWarning: For each entry of `Risk.warnings`.
    """
    check_accuracy(accuracy)
    if unknown := reading.keys() - {"columns", "date_order", "decimal", "sheet", "fixings"}:
        raise TypeError(f"book_risk has no argument {min(unknown)!r}.")
    moves = _checked("spot_moves", spot_moves, -1, 10), _checked("vol_moves", vol_moves, -0.5, 1)
    first, second = _loaded(fit, "fit"), None if later is None else _loaded(later, "later")
    if second is None and elapsed is not None:
        raise ValueError("elapsed (--elapsed) has no effect without a later fit (--later).")
    years = None if second is None else explain.years_between(first, second, elapsed)
    risk = _Work(first, second, Positions.of(book, date=first.clock, **reading), moves, accuracy, progress).risk(years)
    for sentence in risk.warnings:
        warnings.warn(sentence, UserWarning, stacklevel=2)
    return risk


def _loaded(fit: Any, name: str) -> Fit:
    if not isinstance(fit, Fit | str | os.PathLike):
        raise TypeError(f"{name} must be a Fit or the path of a saved one, got {type(fit).__name__}.")
    return fit if isinstance(fit, Fit) else Fit.load(fit)


def _checked(name: str, moves: Any, lowest: float, highest: float) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        found = np.unique(np.asarray(moves, float))
        if len(found) <= _MOST_MOVES and ((found > lowest) & (found < highest)).all():
            return found
    raise ValueError(
        f"{name} (--{name.replace('_', '-')}) must be up to {_MOST_MOVES} numbers between {lowest} and {highest}, "
        f"where 0.05 is 5%, got {moves!r}."
    )


class _Work:
    def __init__(
        self,
        fit: Fit,
        later: Fit | None,
        book: Positions,
        moves: tuple[Floats, Floats],
        accuracy: Accuracy,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        self.fit, self.later, self.book, self.accuracy, self._progress = fit, later, book, accuracy, progress
        self.spot, (self.spot_moves, self.vol_moves) = float(fit.market.spot), moves
        self.notes, self.warnings, self.seconds = [_STICKY, *book.notes], list[str](), dict[str, float]()
        self._require_some(bool(book.options), book.trades.problems[0], book.trades.lines[0])
        latest = max(float(option.maturity) for option in on_host(book.options))
        self.notes += filter(None, [extrapolated(latest, fit.expiries["maturity"].max())])
        with self._stage("refits"):
            self.differences = Differences(fit, fit.market if later is None else explain.alike(fit, later)[0])
            self.warnings += filter(None, [fit._refits.doubt(*np.union1d([-POINT, POINT], self.vol_moves))])
        # Today's spot is in every pass of the ladder, whose differences are from the first pass with no move in vol.
        others = self.spot_moves[self.spot_moves != 0]
        self._strips = [np.append(0, others[k : k + SPOTS - 1]) for k in range(0, max(len(others), 1), SPOTS - 1)]
        self._levels = np.union1d(0, self.vol_moves) if len(self.spot_moves) and len(self.vol_moves) else np.zeros(0)
        passes = self.differences.passes + (not self.differences.has_gradients) + len(self._strips) * len(self._levels)
        self._done, self._total = 0, len(book.options) * (passes + explain.PASSES * (later is not None))

    @staticmethod
    def _require_some(found: bool, reason: str, line: int) -> None:
        if not found:
            raise ValueError(f"No row of the book has a price. Line {line}: {reason}")

    def advance(self, count: int) -> None:
        self._done += count
        if self._progress is not None:
            self._progress(self._done, self._total)

    @contextlib.contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - began

    def risk(self, years: float | None) -> Risk:
        fit, book = self.fit, self.book
        with self._stage("greeks"):
            trades = Revaluation(book.options, self.differences.today, self.accuracy, self.advance)
            valued, greeks, gradients, doubts = self.differences.of(trades)
        prices = valued.prices[:, 0]
        for place in np.flatnonzero(~np.isfinite(prices)):
            trades.refusals.setdefault(int(place), "The price is not finite. Check the size of the row's numbers.")
        priced, refusals = np.isfinite(prices), dict(trades.refusals)
        self._require_some(priced.any(), refusals.get(0, ""), book.trades.lines[book.rows[0]])

        def total(numbers: Floats) -> Any:
            return np.tensordot(book.quantities[priced], numbers[priced], 1)

        totals = pd.Series({name: float(total(own)) for name, own in ({"value": prices} | greeks).items()})
        with self._stage("buckets"):
            if gradients is None:
                gradient = fit._refits.in_values(trades.gradient(valued, self.differences.today, book.quantities))
            quotes = fit._against_quotes(gradient if gradients is None else total(gradients))
            options, leaves = self._hedge(quotes)
        with self._stage("ladder"):
            ladder = self._ladder(trades, total, doubts)
        parts: dict[str, Floats] = {}
        if self.later is not None and years is not None:
            with self._stage("pnl"):
                fits = fit, self.later
                parts, unsure, guessed = explain.explained(
                    book.options, prices, fits, years, self.accuracy, self.advance
                )
            unknown = np.flatnonzero(priced & np.isnan(parts["change"])).tolist()
            doubts = unsure | doubts | {k: unsure[k] for k in unknown}
            self._warn_of_changes([k for k in guessed if priced[k]], unknown)
        table = book.table(valued, greeks, refusals, doubts)
        for name, own in parts.items():
            table.insert(len(table.columns) - 2, f"pnl_{name}", book.by_row(own * book.quantities), True)
        self._warn_of_rows(table)
        return Risk(
            title=heading(fit),
            spot=self.spot,
            totals=totals,
            trades=table,
            quotes=quotes,
            buckets=self._buckets(quotes),
            hedge=options,
            hedge_shares=-float(totals["delta"] + options["delta"].sum()),
            hedge_leaves=leaves,
            ladder=ladder,
            pnl=pd.Series({name: float(total(np.nan_to_num(own))) for name, own in parts.items()}) if parts else None,
            elapsed=years,
            notes=(*self.notes, *filter(None, [fit.advice])),
            warnings=tuple(self.warnings),
            seconds=self.seconds,
        )

    def _buckets(self, quotes: pd.DataFrame) -> pd.DataFrame:
        names = [f"{low:.0%}-{high:.0%}" for low, high in itertools.pairwise(_EDGES)]
        names = [f"<{_EDGES[0]:.0%}", *names, f">{_EDGES[-1]:.0%}"]
        strikes = pd.cut(quotes["strike"] / self.spot, [0, *_EDGES, np.inf], labels=names)
        table = quotes["vega"].groupby([quotes["maturity"], strikes], observed=False).sum().unstack()
        return table.set_axis(pd.Index(names, name="strikes"), axis="columns")

    def _hedge(self, risk: pd.DataFrame) -> tuple[pd.DataFrame, float]:
        quotes = self.fit.quotes
        vegas, leaves = hedge.chosen(quotes, risk["vega"].to_numpy())
        own = risk.loc[vegas.index]
        each = self.fit._quoted_vegas()[vegas.index]
        table = own[["maturity", "strike", "is_call"]].assign(quantity=-vegas / each, vega=-vegas)
        table.insert(3, "price", (quotes["price"] + quotes["premium"].fillna(0))[vegas.index])
        options = [
            fst.European((fst.Call if is_call else fst.Put)(strike), maturity)
            for maturity, strike, is_call in own[["maturity", "strike", "is_call"]].itertuples(index=False)
        ]
        if self.fit.source["style"] == "american":
            self.notes.append("The hedge's options are taken net of their premium for early exercise, as in the fit.")
        today = self.differences.today
        prices = Revaluation(options, today, "standard", lambda _: None).solve(today).prices
        return table.assign(delta=table["quantity"] * self.differences.in_spot(prices)[0]), leaves

    def _ladder(self, trades: Revaluation, total: Callable[[Floats], Any], doubts: dict[int, str]) -> pd.DataFrame:
        values: dict[tuple[float, float], float] = {}
        for level, strip in itertools.product(self._levels, self._strips):
            scenario = Scenario(self.fit._refits.parallel(level).model, self.differences.today.market)
            valued = trades.solve(scenario.at(self.spot * (1 + strip)), _LADDER_SLACK)
            values = {(move, level): value for move, value in zip(strip, total(valued.prices), strict=False)} | values
            for place in np.flatnonzero(~(valued.errors <= valued.allowed).all(1)):
                doubts.setdefault(int(place), "A price in the ladder may miss its bound.")
        cells = [[values[move, level] - values[0, 0] for level in self.vol_moves] for move in self.spot_moves]
        rows, columns = pd.Index(self.spot_moves, name="spot_move"), pd.Index(self.vol_moves, name="vol_move")
        return pd.DataFrame(np.reshape(cells, (len(rows), len(columns))), rows, columns)

    def _warn_of_changes(self, guessed: list[int], unknown: list[int]) -> None:
        if guessed:
            self.warnings.append(
                f"A date falls between the two fits for {self.book.lines(guessed)}, and the spot on it is not known. "
                "An expiry takes the second fit's spot, and any other date that of the nearer fit."
            )
        if unknown:
            self.warnings.append(f"The book's change in value leaves out {self.book.lines(unknown)}, which have none.")

    def _warn_of_rows(self, table: pd.DataFrame) -> None:
        for status, state in (("error", "no price, which are in no sum"), ("doubtful", "a doubt")):
            if len(rows := table[table["status"] == status]):
                first = f"Line {rows['line'].iloc[0]}: {rows['message'].iloc[0]}"
                self.warnings.append(f"Rows with {state}: {len(rows):,} of {len(table):,}. {first}")
