"""All that is found of each row of a book, before anything is summed."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from fstjax._jax.threads import side_by_side
from fstjax.engine.accuracy import Accuracy
from fstjax.trades.revaluation import Revaluation, Valued

from ..fit import Fit
from ..quotes.black import Floats
from . import explain, greeks, ladder
from .ladder import Moves
from .positions import Names, Positions
from .underlyings import Underlyings


class Findings:
    """Each array has a first axis of the book's rows, and is for one contract. NaN stands for what is not known.

    Attributes:
        priced, refusals: As for `Priced`.
        of_trade: Theta, rho and each part of the change in value, as `pnl_time`.
        of_name: For each underlying, the Greeks in it.
        gradients: For each underlying, that of the whole book in the leaves of its model.
        unsettled: For each underlying, sentences on any refits that did not converge.
        ladder: The change in value in each cell.
        doubts: By row, why a figure other than the price is in doubt.
        guessed: The rows that look at the spot on a date that passes as the book ages.
    """

    def __init__(
        self,
        book: Positions,
        fits: Mapping[str, Fit],
        later: Mapping[str, Fit],
        years: Mapping[str, float | None],
        moves: Moves,
        accuracy: Accuracy,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        self.book, self.fits, self.years, self.moves = book, fits, years, moves
        self._later, self._accuracy, self._progress = later, accuracy, progress
        self._refits = {name: fit._refits for name, fit in fits.items()}
        self.priced = {name: self._blank() for name in ("price", "error", "allowed", "watched")}
        self.of_trade = {name: self._blank() for name in greeks.OF_TRADE}
        self.of_name = {name: {greek: self._blank() for greek in greeks.OF_ASSET} for name in fits}
        self.gradients: dict[str, list[Any]] = {}
        self.unsettled: dict[str, list[str]] = {}
        self.ladder = self._blank(*map(len, moves))
        self.refusals, self.doubts, self.guessed = dict[int, str](), dict[int, str](), list[int]()
        self.seconds = dict.fromkeys(("refits", "greeks", "buckets", "ladder"), 0.0)

        groups = book.groups()
        self._done, self._total = 0, sum(len(rows) * self._passes(len(names)) for (names, _), rows in groups.items())
        for (names, correlation), rows in groups.items():
            self._find(names, correlation, np.array(rows))
        self._advance(self._total)

    def _blank(self, *shape: int) -> Floats:
        return np.full((len(self.book.options), *shape), np.nan)

    def _passes(self, assets: int) -> int:
        """About how many times a trade is solved."""
        cells = len(self.moves.levels) * (len(self.moves.spot) if assets > 1 else 1)
        return 2 + greeks.passes(assets) + cells + 4 * bool(self._later)

    def _advance(self, count: int) -> None:
        self._done = min(self._done + count, self._total)
        if self._progress is not None:
            self._progress(self._done, self._total)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    def _find(self, names: Names, correlation: tuple[float, ...], rows: np.ndarray) -> None:
        """For the rows on these underlyings. Cash, which has none, takes the rates of the first fit."""
        used = names or tuple(self.fits)[:1]
        later = tuple(self._later[name] for name in used if self._later)
        knots = max(len(getattr(fit.market.rate, "times", ())) for fit in (*self.fits.values(), *self._later.values()))
        on = Underlyings(tuple(self.fits[name] for name in used), later, correlation, knots)
        options, sizes = [self.book.options[row] for row in rows], self.book.sizes[rows]
        try:
            today = on.today()
        except ValueError as error:
            remedy = "Fit a Lévy model to each, or take their local volatilities (--local-vol)."
            self.refusals |= dict.fromkeys(rows.tolist(), f"Its fits cannot be joined. {error} {remedy}")
            return
        # The prices need no refit, so the two share the cores.
        with self.stage("greeks"), side_by_side(self._refit, used, 1) as refits:
            trades = Revaluation(options, today, self._accuracy, self._advance)
            valued = trades.value(today)
            self.unsettled |= {name: wait() for name, wait in zip(used, refits, strict=True)}
            self._take_prices(rows, valued, trades.refusals)
            self._take_greeks(rows, names, greeks.greeks_of(trades, valued, on, sizes))
        with self.stage("ladder"):
            self.ladder[rows], unsure = ladder.changes(trades, on, sizes, self.moves)
        doubts = dict.fromkeys(unsure, "A price in the ladder may miss its bound.")
        doubts |= {place: f"Some of its risk is not known. {reason}" for place, reason in trades.refusals.items()}
        if (years := self.years[used[0]]) is not None:
            with self.stage("pnl"):
                terms = today, on.afterwards(), years, self._accuracy, self._advance
                parts, others, guessed = explain.explained(options, valued.prices[:, 0], *terms)
            for name, own in parts.items():
                self.of_trade.setdefault(f"pnl_{name}", self._blank())[rows] = own
            doubts, self.guessed = doubts | others, self.guessed + rows[guessed].tolist()
        self.doubts |= {int(rows[place]): reason for place, reason in doubts.items()}

    def _refit(self, name: str) -> list[str]:
        with self.stage("refits"):
            return self._refits[name].doubts(self.moves.levels)

    def _take_prices(self, rows: np.ndarray, valued: Valued, refusals: dict[int, str]) -> None:
        worst, each = np.nan_to_num(valued.errors / valued.allowed)[:, 0].argmax(1), np.arange(len(rows))
        own = valued.prices[:, 0], valued.errors[each, 0, worst], valued.allowed[each, 0, worst], worst
        for column, numbers in zip(self.priced.values(), own, strict=True):
            column[rows] = numbers
        self.refusals |= {int(rows[place]): reason for place, reason in refusals.items()}

    def _take_greeks(self, rows: np.ndarray, names: Names, found: greeks.TradeGreeks) -> None:
        for greek, numbers in found.of_trade.items():
            self.of_trade[greek][rows] = numbers
        for name, own, gradient in zip(names, found.of_asset, found.gradients, strict=False):
            for greek, numbers in own.items():
                self.of_name[name][greek][rows] = numbers
            earlier = [self.gradients[name]] if name in self.gradients else []
            self.gradients[name] = jax.tree.map(lambda *parts: sum(parts), gradient, *earlier)
