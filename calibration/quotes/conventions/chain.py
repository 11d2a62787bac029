"""From a table of text to every option's terms and quotes, as numbers in standard units."""

from dataclasses import dataclass
from datetime import date as Date
from datetime import time

import numpy as np
import pandas as pd

from fstjax.io import dates
from fstjax.io.clock import Clock
from fstjax.io.files import Sheet
from fstjax.io.listings import CRYPTO, Exchange, Listing
from fstjax.io.numerals import decimal_mark

from ..black import Floats
from ..errors import WARNING, QuoteError, flag, shown
from ..formats import titles
from ..formats.columns import side_in
from ..formats.table import OptionTable
from ..formats.vocabulary import MARKET, VALUES
from ..settings import ReadSettings
from . import axes, contents, figures, snapshot, timing, underlyings

Schedule = tuple[tuple[float, float], ...]
"""Each cash dividend's time in years and its amount, the earliest first."""

RECENT = 5  # The days within which a trade is recent: a long weekend, and one more.
MAX_EXPIRIES = 2_000
_UNTRADED = 30.0  # The age in days that is put on the price of an option with no volume.


@dataclass(frozen=True)
class QuoteChain:
    """What the file says, before any cleaning.

    `options` has `line`, `maturity`, `side` ("call", "put" or ""), each numeric meaning (NaN where absent), the `age`
    of the last trade in days, the vendor's `own_vol` beside prices, and a `reason` that is empty for the options still
    in play. `kind` says which numbers are the quotes: "spreads" (bid and ask), "prices" or "vols". `style` is None
    until the quotes themselves settle it, and with an `axis` the strikes are still labels.
    """

    options: pd.DataFrame
    kind: str
    in_coin: bool
    spot: float | None
    date: Date | None
    style: str | None
    underlying: str | None
    notes: tuple[str, ...]
    axis: axes.Axis | None
    exchange: Exchange
    columns: list[tuple[str, str]]
    clock: Clock | None
    dividends: Schedule = ()


def interpret(table: OptionTable, sheet: Sheet, settings: ReadSettings) -> QuoteChain:
    """Read the table's text as numbers, for one underlying at one time. `sheet` gives the file's name and delimiter."""
    notes = list(table.notes)
    terms = underlyings.terms_of(table)
    order = snapshot.date_order(table, terms, settings)
    underlying, reason = underlyings.choose(table, terms, sheet.name, settings, notes)
    own = reason == ""
    listing = underlyings.find_listing(table.rows(own), underlying, settings)
    clocked = Listing() if _is_bare_surface(table, listing, settings) else listing
    times, current = snapshot.one_snapshot(snapshot.Dating(table.rows(own), order, settings, clocked), notes)
    reason[np.flatnonzero(own)[~current]] = "another date"
    mine = reason == ""
    others = pd.DataFrame({"line": table.cells.index[~mine], "side": "", "reason": reason[~mine]})
    table, terms = table.rows(mine), terms[mine]
    dating = snapshot.Dating(table, order, settings, clocked)
    taken = snapshot.quote_time(dating, times[current], terms)
    # A monthly series has the underlying's own root.
    terms = terms.assign(root=terms["root"].mask(table.column("morning") == "monthly", underlying or ""))

    kind, axis = contents.quoted_kind(table, settings, notes), axes.label_column(table, settings)
    names = (axis, *contents.QUOTED[kind], *(["price"] if kind == "values" else []), *MARKET, "years")
    sample = (cell for name in names for cell in table.column(name).unique())
    decimal = settings.decimal or decimal_mark(sample, sheet.delimiter)
    facts = titles.facts(table.title)
    options = figures.read(table, kind, axis, facts, decimal)
    options["line"] = table.cells.index.to_numpy(dtype=int)
    options["maturity"], clock = timing.maturities(dating, terms, taken, sheet.name, decimal, notes)
    if options["maturity"].nunique() > MAX_EXPIRIES:
        raise QuoteError(f"The quotes are over the limit of {MAX_EXPIRIES:,} expiries. Check {flag('columns')}.")
    if axis == "strike":
        options["strike"] = figures.listed_strikes(options["strike"].to_numpy(), table, terms, notes)
    options["side"] = _sides(table, terms, (options["strike"] > 0).to_numpy() | (axis != "strike"))
    options["age"] = _price_ages(taken.ages, options["volume"], notes) if kind == "prices" else taken.ages

    spot = _spot(options, table, facts, axis, settings, notes)
    level = settings.spot or spot
    labels = axes.read_axis(options, table, kind, level or _median(options["forward"]), sheet.name, settings, notes)
    kind = contents.settle(options, kind, labels, level, settings.holds, notes)
    figures.to_fractions(options, table, facts, kind, settings, notes)
    placed = options["strike"].abs() > 0 if labels and labels.by_delta else options["strike"] > 0
    incomplete = options["maturity"].isna() | ~placed | ((options["side"] == "") & (kind != "vols"))
    problems = [options.pop("is_other"), table.column("stray").to_numpy() != "", incomplete, options["maturity"] <= 0]
    options["reason"] = np.select(problems, ["not an option", "stray row", "incomplete row", "expired"], "")
    is_coin = listing.exchange == CRYPTO
    in_coin = kind != "vols" and figures.in_coin(options[options["reason"] == ""], table, underlying, is_coin, level)
    options["own_vol"] = options["vol"].fillna((options["bid_vol"] + options["ask_vol"]) / 2)
    options[list(VALUES - set(contents.QUOTED[kind]))] = np.nan
    options = pd.concat([options, others], ignore_index=True) if len(others) else options
    style = underlyings.stated_style(table, underlying, listing, kind, settings, notes)
    day = taken.now.stamp.date() if taken.now else None
    if day and clock is None:
        counted = sorted(set(options["maturity"][options["maturity"].between(0, 1000, "right")]))
        clock = Clock.inferred(day, counted, CRYPTO.hours(day).close.hour if is_coin else None)
    about = spot, day, style, underlying, tuple(notes), labels, listing.exchange, table.columns, clock
    return QuoteChain(options, kind, in_coin, *about)


def _is_bare_surface(table: OptionTable, listing: Listing, settings: ReadSettings) -> bool:
    """Whether these are vols by the day, with only a ticker to tie them to an exchange. They count in whole days."""
    stamps = table.column("date").max(), titles.quote_date(table.title) or "", str(settings.date)
    listed = {"bid", "price", "symbol", "root", "exchange"} & set(table.cells) or table.vendor.exchange
    moments = (dates.moment(stamp, "UTC") for stamp in map(dates.without_zone, stamps))
    timed = any(moment and moment.time() != time() for moment in moments)
    return not (listed or timed or settings.exchange or settings.expiry_time or listing.exchange == CRYPTO)


def _median(values: pd.Series) -> float | None:
    return float(values.median()) if values.notna().any() else None


def _price_ages(ages: Floats, volume: pd.Series, notes: list[str]) -> Floats:
    """A last price is as old as the last trade. Where the file gives no dates, the day's volume tells."""
    if np.isnan(ages).all():
        ages = np.select([volume > 0, volume == 0], [0.0, _UNTRADED], np.nan)
    if old := np.sum(ages > RECENT):
        notes.append(f"{old:,} of the {len(ages):,} prices are of options that have not traded lately.")
    return ages


def _sides(table: OptionTable, terms: pd.DataFrame, has_strike: np.ndarray) -> np.ndarray:
    coded = terms["side"].map({"C": "call", "P": "put", "": ""}).to_numpy(dtype=object)
    cells = table.column("type")
    written = cells.map({cell: side_in(cell) for cell in cells.unique()}).to_numpy(dtype=object)
    unknown = pd.isna(written) & (coded == "") & has_strike
    written = np.where(pd.isna(written), "", written)
    clash = (written != coded) & (written != "") & (coded != "")
    if (unknown | clash).any():
        first = int(np.argmax(unknown | clash))
        problem = "is neither call nor put" if unknown[first] else "contradicts the symbol"
        raise QuoteError(
            f"Line {cells.index[first]}: the type {shown(cells.iloc[first])} {problem}. "
            f"Correct it, or name the right column with {flag('columns')}."
        )
    return np.where(written == "", coded, written)


def _spot(
    options: pd.DataFrame,
    table: OptionTable,
    facts: dict[str, titles.Fact],
    axis: str,
    settings: ReadSettings,
    notes: list[str],
) -> float | None:
    """The file's own spot, once whatever it says of forwards is told apart from that."""
    for name in MARKET:
        if name in facts and name not in table.cells and name != "spot":
            if name in ("rate", "dividend_yield") or options["maturity"].nunique() == 1:
                notes.append(f"The title gives the {name.replace('_', ' ')} as {shown(facts[name].text)}.")
            else:  # One forward or discount factor cannot be that of every expiry.
                options[name] = np.nan
    figures.spots_by_expiry(options, table, notes)
    options["is_other"] = axis == "strike" and figures.take_futures(options, notes)
    spot = _median(options["spot"])
    if spot and settings.spot and abs(spot / settings.spot - 1) > 0.02:
        notes.append(f"{WARNING}The spot given, {settings.spot:.6g}, was used, but the file's is {spot:.6g}.")
    return spot
