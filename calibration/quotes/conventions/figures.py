"""A table's numbers, in standard units and without the vendor's placeholders."""

import re

import numpy as np
import pandas as pd

from fstjax.io.numerals import either_number, numbers

from ..black import Floats, black_price
from ..errors import QuoteError, flag, shown
from ..formats.labels import Label, strike_label
from ..formats.names import key
from ..formats.table import OptionTable
from ..formats.titles import Fact
from ..formats.vocabulary import MARKET, STRIKES_IN_THOUSANDTHS
from ..settings import ReadSettings
from .contents import QUOTED

VOLS = QUOTED["vols"]
_PLACEHOLDERS = [-1, -99, -99.99, -999, -999.99, -9999, 999, 9999, 99999]


def read(table: OptionTable, kind: str, axis: str, facts: dict[str, Fact], decimal: str) -> pd.DataFrame:
    """A column for each numeric meaning, NaN where absent.

    Those that only check the quotes may hold anything, and those from banners may have either decimal mark.
    """
    cells, columns = table.cells, {}
    for name in ("bid", "ask", "price", *VOLS, "value", *MARKET, "cash_dividends", "volume", "count"):
        source = "price" if name == "value" and kind == "values" and name not in cells else name
        if source not in cells:
            stated = either_number(facts[name].text, decimal) if name in facts else None
            columns[name] = np.full(len(cells), np.nan if stated is None else stated)
        elif name in QUOTED[kind] or (name in MARKET and table.heading(name)):
            columns[name] = numbers(cells[source], decimal, name)
        else:
            codes, distinct = pd.factorize(cells[source])
            columns[name] = np.array([either_number(cell, decimal) for cell in distinct], dtype=float)[codes]
    options = pd.DataFrame(columns)
    for name in (*VOLS, "rate", "dividend_yield"):
        options[name] = options[name].mask(options[name].isin(_PLACEHOLDERS))
    for name in (*VOLS, "spot", "forward", "discount", "foreign_discount"):
        # Yahoo's vol is 0.00001 where it has none.
        options[name] = options[name].where(options[name] > (1e-4 if name in VOLS else 0))

    written = table.column(axis)
    labels = {cell: (axis != "strike" and strike_label(cell)) or Label(cell) for cell in written.unique()}
    options["strike"] = numbers(written.map({cell: label.figure for cell, label in labels.items()}), decimal, axis)
    options["mark"] = written.map({cell: label.mark for cell, label in labels.items()}).to_numpy()
    options["percent"] = any("%" in cell for cell in labels)
    if axis == "delta":
        options["strike"] = options["strike"].mask(options["strike"].abs() == 999)
    return options


def listed_strikes(written: Floats, table: OptionTable, terms: pd.DataFrame, notes: list[str]) -> Floats:
    """The strikes of a column and of the symbols, which must agree."""
    coded, loose = terms["strike"].to_numpy(dtype=float), terms["loose"].to_numpy(dtype=bool)
    headings = {key(name) for name, _ in table.columns}
    # OptionMetrics writes thousandths without the leading zeros, where brokers write dollars.
    unpadded = table.column("symbol").str.contains(r"\d[CP][1-9]\d{5,}$", case=False).any()
    if unpadded or "cpflag" in headings or (loose & np.isclose(coded, 1000 * written)).any():
        coded = np.where(loose, coded / 1000, coded)
    both = (written > 0) & (coded > 0)
    if both.any():
        scaled = bool(np.isclose(np.median(written[both] / coded[both]), 1000))
    else:
        scaled = headings >= STRIKES_IN_THOUSANDTHS and not np.any(written < 250)
        scaled |= bool(re.search(r"(?:times|[x*]) ?1,?000\b", table.heading("strike"), re.I))
    if scaled:
        notes.append("Strikes were divided by 1,000, as OptionMetrics stores them.")
        written = written / 1000
    if (clash := both & (np.abs(written - coded) > 0.006 + 1e-6 * coded)).any():
        first = int(np.argmax(clash))
        shifted = np.isclose((np.log10(written[first] / coded[first]) + 0.5) % 1, 0.5)
        raise QuoteError(
            f"Line {table.cells.index[first]}: the strike is {written[first]:g}, but the symbol says {coded[first]:g}. "
            f"Correct the line, or pass {flag('decimal' if shifted else 'columns')}."
        )
    return np.where(np.isnan(written), coded, written)


def to_fractions(
    options: pd.DataFrame,
    table: OptionTable,
    facts: dict[str, Fact],
    kind: str,
    settings: ReadSettings,
    notes: list[str],
) -> None:
    """Bring the vols, rates and yields in `options` from per cent to fractions, in place."""

    def heading(name: str) -> str:
        return table.heading(name) or facts.get(name, Fact("", "")).label

    def marked(name: str) -> bool:
        texts = table.cells[name].unique() if name in table.cells else facts.get(name, ())
        named = "%" in heading(name) or heading(name).lower().endswith(("pct", "percent"))
        return named or any("%" in text for text in texts) or name in table.vendor.in_percent

    if kind == "vols":
        typical = options[VOLS].stack().median()
        unit = settings.vol_unit or ("percent" if any(map(marked, [*VOLS, "value"])) else None)
        if unit is None and 2.5 < typical < 5:
            raise QuoteError(f"Vols near {typical:.3g} may be fractions or per cent. Pass {flag('vol_unit')}.")
        if unit is None and typical >= 5:
            notes.append(f"Vols were taken to be in per cent; pass {flag('vol_unit')} if they are not.")
        if unit == "percent" or (unit is None and typical >= 5):
            options[VOLS] /= 100
    large = [name for name in ("rate", "dividend_yield") if options[name].abs().max() > 0.5]
    for name in ("rate", "dividend_yield"):
        if marked(name) or name in large or (large and options[name].abs().max() > 0.1):
            options[name] /= 100
            if not marked(name):
                notes.append(f"The column {shown(heading(name))} was taken to be in per cent.")
    options["dividend_yield"] = options["dividend_yield"].fillna(
        -np.log(options["foreign_discount"]) / options["maturity"]
    )


def take_futures(options: pd.DataFrame, notes: list[str]) -> pd.Series:
    """Which rows quote a future or the underlying itself. Their prices fill `forward` and `spot`."""
    strikes = options["strike"][options["strike"] > 0]
    others = ~(options["strike"] > 0) & (options["side"] == "") & (options["mark"] == "")
    two_sided = (options["bid"] > 0) & (options["ask"] >= options["bid"])
    price = ((options["bid"] + options["ask"]) / 2).where(two_sided, options["price"])
    others &= price.between(strikes.min() / 1.5, strikes.max() * 1.5)
    forwards = options["maturity"].map(price[others].groupby(options["maturity"]).median()).where(~others)
    if (options["forward"].isna() & forwards.notna()).any():
        notes.append("The futures among the options give the forwards of their own expiries.")
        options["forward"] = options["forward"].fillna(forwards)
    if options["spot"].isna().all():
        options["spot"] = price[others & options["maturity"].isna()].median()
    return others


def spots_by_expiry(options: pd.DataFrame, table: OptionTable, notes: list[str]) -> None:
    """An "underlying price" that is steady within each expiry and moves with the maturity is that expiry's future."""
    spots = np.log(options["spot"]).groupby(options["maturity"])
    levels = spots.median().dropna()
    between, within = levels.max() - levels.min(), (spots.max() - spots.min()).median()
    steps = np.diff(levels)
    drifts = abs(steps.sum()) > 0.8 * np.abs(steps).sum()
    if between > max(0.002 if drifts else 0.01, 5 * within) and options["forward"].isna().all():
        notes.append(f"The column {shown(table.heading('spot'))} differs by expiry, so it was taken to be the forward.")
        options["forward"], options["spot"] = options["spot"], np.nan


def in_coin(
    options: pd.DataFrame, table: OptionTable, underlying: str | None, is_coin: bool, spot: float | None
) -> bool:
    """Whether premiums are in units of the underlying, as they may be if the exchange `is_coin`."""
    if "inverse" in table.cells and table.cells["inverse"].str.lower().isin(["true", "1"]).any():
        return True
    price = ((options["bid"] + options["ask"]) / 2).where(options["bid"] > 0, options["price"])
    live = options.assign(price=price)[price > 0].sort_values("strike")
    level = live["strike"].median()
    if not level > 20 or live["price"].max() > 20:
        return False
    if is_coin:
        # Near the money a premium in cash moves by half of a step in the strike, and one in coin by 1 / F of that.
        steps = live.groupby(["maturity", "side"])[["price", "strike"]].diff()
        slopes = (steps["price"] / steps["strike"].where(steps["strike"] > 0)).abs()
        return not slopes.quantile(0.9) * level > 5 and "_" not in (underlying or "")
    vol = live[VOLS].mean(axis=1)
    vol, forward = vol / (100 if vol.median() > 5 else 1), live["forward"].fillna(spot or np.nan)
    cash = black_price(vol, forward, live["strike"], live["maturity"], 1.0, live["side"] == "call")
    return bool(0.5 < (cash / (live["price"] * forward)).median() < 2) if np.isfinite(cash).any() else False
