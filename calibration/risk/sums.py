"""From what was found of each row to the totals and tables of each underlying, and of the whole book."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from fstjax._jax.arrays import on_host
from fstjax.io.errors import some_lines
from fstjax.io.extrapolation import extrapolated

from ..fit import Fit
from ..fitting.events import day_of
from ..quotes.black import Floats
from ..reports.tables import heading
from . import greeks, hedge
from .positions import Names
from .result import DeskRisk, Risk
from .work import Findings

_EDGES = (0.7, 0.85, 0.95, 1.05, 1.15, 1.3)
_POWERS_OF_SPOT = {"delta": 1, "gamma": 2, "vanna": 1, "sticky_strike_delta": 1, "sticky_strike_gamma": 2}
_STICKY = (
    "Delta, gamma and the ladder hold the model still, so each vol stays with its strike over the forward. For the "
    "sticky-strike delta and gamma each vol stays with its strike, and the model is fitted again."
)
_JOINT = (
    "A trade on several underlyings counts in the Greeks, buckets and hedge of each. Its value, theta, rho, ladder and "
    "change in value are in the total, and not in those of any one."
)


class Sums:
    """A sum is over the rows that have a price and a finite figure. `warnings` names any that is left out."""

    def __init__(self, found: Findings) -> None:
        self._found, self._book = found, found.book
        self._priced = np.isfinite(found.priced["price"])
        self._lacking = self._lacking_figures()
        doubts = {row: f"Its {name} is not finite." for name, rows in self._lacking.items() for row in rows}
        self._table = self._book.table(found.priced, found.refusals, doubts | found.doubts)
        if not self._priced.any():
            line, message = self._table[["line", "message"]].iloc[0]
            raise ValueError(f"No row of the book has a price. Line {line}: {message}")

    def _rows(self, names: Names) -> np.ndarray:
        return np.array([own == names for own in self._book.names])

    def _rows_with(self, name: str) -> np.ndarray:
        return np.array([name in own for own in self._book.names])

    def _lacking_figures(self) -> dict[str, list[int]]:
        """By figure, the rows that have a price but not that."""
        found = self._found
        masks: dict[str, Any] = {name: ~np.isfinite(found.of_trade[name]) for name in greeks.OF_TRADE}
        for name, own in found.of_name.items():
            rows = self._rows_with(name)
            masks |= {greek: masks.get(greek, False) | (rows & ~np.isfinite(each)) for greek, each in own.items()}
        masks["ladder"] = ~np.isfinite(found.ladder).all((1, 2))
        masks["change in value"] = ~np.isfinite(found.of_trade.get("pnl_change", 0.0))
        return {name: bad for name, mask in masks.items() if (bad := np.flatnonzero(mask & self._priced).tolist())}

    def _sum(self, rows: np.ndarray, numbers: Floats) -> Any:
        rows = rows & self._priced & np.isfinite(numbers).all(tuple(range(1, numbers.ndim)))
        return np.tensordot(self._book.sizes[rows], numbers[rows], 1)

    def _totals(self, own: np.ndarray, name: str | None) -> pd.Series:
        """Of the rows that are its `own`, and of all in the Greeks of an underlying."""
        found = self._found
        sums = {greek: self._sum(own, found.of_trade[greek]) for greek in greeks.OF_TRADE}
        if name is not None:
            sums |= {greek: self._sum(self._rows_with(name), each) for greek, each in found.of_name[name].items()}
        ordered = {greek: sums.get(greek, 0.0) for greek in greeks.NAMES}
        return pd.Series({"value": self._sum(own, found.priced["price"])} | ordered, dtype=float)

    def _ladder(self, rows: np.ndarray) -> pd.DataFrame:
        spot, vol = self._found.moves
        cells = self._sum(rows, self._found.ladder)
        return pd.DataFrame(cells, pd.Index(spot, name="spot_move"), pd.Index(vol, name="vol_move"))

    def _pnl(self, rows: np.ndarray) -> pd.Series | None:
        parts = {name[4:]: self._sum(rows, own) for name, own in self._found.of_trade.items() if name[:4] == "pnl_"}
        return pd.Series(parts, dtype=float) if parts else None

    def _trades(self, of_asset: dict[str, Floats], own: np.ndarray) -> pd.DataFrame:
        """With these Greeks of one contract. Only its `own` rows have what belongs to a trade as a whole."""
        table, whole = self._table.copy(), np.where(own & self._priced, 1.0, np.nan)
        columns = {name: whole * numbers for name, numbers in self._found.of_trade.items()} | of_asset
        for name in greeks.NAMES:
            table.insert(len(table.columns) - 3, name, np.where(self._priced, columns.pop(name), np.nan))
        for name, part in columns.items():
            table.insert(len(table.columns) - 2, name, self._book.sizes * part, True)
        return table.assign(value=table["value"] * whole)

    def _warnings(self, rows: np.ndarray, names: list[str]) -> tuple[tuple[str, ...], bool]:
        """Of these rows and underlyings; and whether their sums are complete."""
        found, table, lines = self._found, self._table[rows], np.array(self._book.trades.lines)
        sentences = [f"{name}: " * (len(names) > 1) + doubt for name in names for doubt in found.unsettled[name]]
        if guessed := [row for row in sorted(found.guessed) if rows[row] and self._priced[row]]:
            sentences.append(
                f"A date falls between the two fits for {some_lines(lines[guessed].tolist())}, and the spot on it is "
                "not known. An expiry takes the second fit's spot, and any other date that of the nearer fit."
                if "pnl_spot" in found.of_trade
                else f"A date passes for {some_lines(lines[guessed].tolist())}. The spot on it is taken to be today's."
            )
        lacking: dict[str, list[str]] = {}
        for name, own in self._lacking.items():
            if places := [row for row in own if rows[row]]:
                lacking.setdefault(some_lines(lines[places].tolist()), []).append(name)
        for which, figures in lacking.items():
            sentences.append(f"The sum of the {', '.join(figures)} leaves out {which}, where that is not known.")
        for status, state in (("error", "no price, which are in no sum"), ("doubtful", "a doubt")):
            if len(bad := table[table["status"] == status]):
                first = f"Line {bad['line'].iloc[0]}: {bad['message'].iloc[0]}"
                sentences.append(f"Rows with {state}: {len(bad):,} of {len(table):,}. {first}")
        return tuple(sentences), not lacking and bool(self._priced[rows].all())

    def of_name(self, name: str) -> Risk:
        found, fit, own, rows = self._found, self._found.fits[name], self._rows((name,)), self._rows_with(name)
        totals, (warnings, complete) = self._totals(own, name), self._warnings(rows, [name])
        with found.stage("buckets"):
            expiries = _expiries(fit)
            quotes = fit._against_quotes(fit._refits.in_values(found.gradients[name]))
            quotes["expiry"] = quotes["maturity"].map(expiries)
            options, leaves = hedge.options(fit, quotes)
        held = on_host([*itertools.compress(self._book.options, rows & self._priced)])
        latest = max(float(option.maturity) for option in held)
        notes = [_STICKY, fit._refits.sticky_doubt, *self._book.notes]
        notes.append(extrapolated(latest, fit.expiries["maturity"].max()))
        if fit.source["style"] == "american":
            notes.append("The hedge's options are taken net of their premium for early exercise, as in the fit.")
        return Risk(
            title=heading(fit),
            spot=float(fit.market.spot),
            totals=totals,
            trades=self._trades(found.of_name[name], own)[rows],
            quotes=quotes,
            buckets=_buckets(quotes, float(fit.market.spot)),
            hedge=options,
            hedge_shares=-float(totals["delta"] + options["delta"].sum()),
            hedge_leaves=leaves,
            ladder=self._ladder(own),
            pnl=self._pnl(own),
            elapsed=found.years[name],
            notes=tuple(filter(None, [*notes, _JOINT * bool((rows & ~own).any()), fit.advice])),
            warnings=warnings,
            seconds=found.seconds,
            expiries=expiries,
            complete=complete,
            smile_followed=max(1 - fit._refits.unfollowed, 0.0),
        )

    def of_desk(self) -> DeskRisk:
        found, every = self._found, np.ones(len(self._priced), bool)
        risks = {name: self.of_name(name) for name in found.fits if (self._rows_with(name) & self._priced).any()}
        others = dict.fromkeys(own for own, priced in zip(self._book.names, self._priced, strict=True) if priced)
        parts: dict[str, Names] = {name: (name,) for name in risks}
        parts |= {"/".join(own) or "cash": own for own in others if len(own) != 1}
        rows = {label: self._totals(self._rows(own), label if label in risks else None) for label, own in parts.items()}
        totals = pd.DataFrame(rows).T.rename_axis("underlying")
        spots = np.array([risks[label].spot if label in risks else 1.0 for label in parts])
        totals *= spots[:, None] ** np.array([_POWERS_OF_SPOT.get(name, 0) for name in ("value", *greeks.NAMES)])
        totals = totals.rename(columns={name: f"cash_{name}" for name in _POWERS_OF_SPOT})
        totals.loc["total"] = totals.sum()
        changes = {label: self._pnl(self._rows(own)) for label, own in parts.items()} | {"total": self._pnl(every)}

        alone = {greek: np.where(self._rows(()), 0.0, np.nan) for greek in greeks.OF_ASSET}
        for name, greek in itertools.product(risks, greeks.OF_ASSET):
            alone[greek] = np.where(self._rows((name,)), found.of_name[name][greek], alone[greek])
        warnings, complete = self._warnings(every, list(risks))
        days = sorted({str(found.fits[name].source["date"]) for name in risks})
        if len(days) > 1:
            warnings += (f"The fits are of different days, {', '.join(days)}, so the total is of no one day.",)
        notes = [_STICKY, *self._book.notes, _JOINT * any(len(own) > 1 for own in parts.values())]
        notes += [f"{name}: {doubt}" for name in risks if (doubt := found.fits[name]._refits.sticky_doubt)]
        return DeskRisk(
            names=risks,
            totals=totals,
            trades=self._trades(alone, every),
            ladder=self._ladder(every),
            pnl=None if changes["total"] is None else pd.DataFrame(changes).T.rename_axis("underlying"),
            notes=tuple(filter(None, notes)),
            warnings=warnings,
            complete=complete,
        )


def _expiries(fit: Fit) -> pd.Series:
    """By maturity, each date as it is listed, or None if the quotes had none."""
    listed = {maturity: day for day, maturity in fit.clock.expiries} if fit.clock else {}
    times = fit.quotes["maturity"].unique()
    days = (listed.get(time) or day_of(time, fit.clock) for time in times)
    return pd.Series([day and day.isoformat() for day in days], pd.Index(times, name="maturity"), object, "expiry")


def _buckets(quotes: pd.DataFrame, spot: float) -> pd.DataFrame:
    names = [f"{low:.0%}-{high:.0%}" for low, high in itertools.pairwise(_EDGES)]
    names = [f"<{_EDGES[0]:.0%}", *names, f">{_EDGES[-1]:.0%}"]
    strikes = pd.cut(quotes["strike"] / spot, [0, *_EDGES, np.inf], labels=names)
    table = quotes["vega"].groupby([quotes["maturity"], strikes], observed=False).sum().unstack()
    return table.set_axis(pd.Index(names, name="strikes"), axis="columns")
