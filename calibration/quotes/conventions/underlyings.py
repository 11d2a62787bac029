"""Which underlying a file's options are on, and what that settles."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fstjax.io.listings import (
    PRODUCTS,
    US,
    VOLATILITY_INDICES,
    Listing,
    exchange_named,
    listing_of,
    named_in,
    product_of,
    root_of,
    underlying_of,
)
from fstjax.io.numerals import BLANKS
from fstjax.io.symbols import contracts

from ..errors import WARNING, QuoteError, flag, listed, shown
from ..formats import titles
from ..formats.table import OptionTable
from ..settings import ReadSettings

_CLOSING_ROOTS = {root for product in PRODUCTS for root in product.closing_roots}


def _each(cells: pd.Series, read: Callable[[str], str]) -> pd.Series:
    return cells.map({cell: "" if cell.lower() in BLANKS else read(cell) for cell in cells.unique()})


def terms_of(table: OptionTable) -> pd.DataFrame:
    """What the symbols say of each option, with the root from a column where they give none and so are not `coded`."""
    terms = contracts(table.column("symbol"))
    terms["coded"] = terms["root"] != ""
    roots = _each(table.column("root" if "root" in table.cells else "underlying"), root_of)
    # A column of tickers that has SPXW, with or without SPX, is one of roots.
    if "root" in table.cells or roots.isin(_CLOSING_ROOTS).any():
        terms["root"] = terms["root"].where(terms["coded"], roots.to_numpy())
    return terms


def find_listing(table: OptionTable, underlying: str | None, settings: ReadSettings) -> Listing:
    """The exchange and the product of a table that has only this underlying's options."""
    titled = titles.facts(table.title).get("exchange")
    stated = {exchange_named(name) for name in (*table.column("exchange").unique(), *(titled or ())[1:])} - {None}
    return listing_of(underlying, settings.exchange, stated.pop() if len(stated) == 1 else None, table.vendor.exchange)


def choose(
    table: OptionTable, terms: pd.DataFrame, file_name: str, settings: ReadSettings, notes: list[str]
) -> tuple[str | None, np.ndarray]:
    """The underlying to read, and a reason against each row of any other."""
    roots = terms["root"]
    by_column = "underlying" in table.cells and not terms["coded"].any()
    names = _each(
        table.cells["underlying"] if by_column else roots.str.replace(r"(?<=[A-Z.])\d$", "", regex=True), underlying_of
    )
    titled = underlying_of(titles.underlying(table.title, file_name) or "") or None
    # OptionsDX names the underlying nowhere else. Only a known index is safe from names such as my_eod_quotes.csv.
    if titled is None and (named := product_of(file_name.lower().partition("_eod")[0])) and named.exchange == US:
        titled = named.underlying
    known = sorted(set(names) - {""})
    if titled is None and not known and table.title:
        titled = named_in(" ".join(table.title[0]))
    wanted = underlying_of(str(settings.underlying)) if settings.underlying else None
    if wanted and known and wanted not in known:
        raise QuoteError(f"{flag('underlying')} is {shown(wanted)}, but the file has {listed(known)}.")
    wanted = wanted or (titled if titled in known or not known else known[0] if len(known) == 1 else None)
    if wanted is None and known:
        raise QuoteError(f"The file has several underlyings: {listed(known)}. Choose one with {flag('underlying')}.")
    if wanted in VOLATILITY_INDICES:
        notes.append(
            f"{WARNING}One spot process does not describe {wanted} options: each expiry is on its own future, of "
            "an index that reverts to a mean and cannot be held. Fit one expiry at a time."
        )
    other = ~names.isin([wanted, ""]).to_numpy()
    return wanted, np.select([other, _adjusted(table, terms, ~other)], ["another underlying", "adjusted contract"], "")


def _adjusted(table: OptionTable, terms: pd.DataFrame, own: np.ndarray) -> np.ndarray:
    """After a split or a special dividend, the old contracts deliver something else than the new ones.

    They get a digit on their root, or in China a letter after their strike.
    """
    marked = terms["root"].str.fullmatch(r"[A-Z.]+\d|\d[A-Z]+").to_numpy(dtype=bool)
    marked = (marked & ~marked[own].all()) | table.column("strike").str.fullmatch(r"[\d.]+[AB]").to_numpy(dtype=bool)
    delivers = table.column("deliverable").to_numpy()
    stated = own & (delivers != "") & ((terms["side"] != "") | ~terms["coded"]).to_numpy()
    shares = pd.Series(delivers[stated]).value_counts(normalize=True)
    return marked | (stated & (delivers != shares.index[0])) if shares.max() > 0.5 else marked


def stated_style(
    table: OptionTable, underlying: str | None, listing: Listing, kind: str, settings: ReadSettings, notes: list[str]
) -> str | None:
    """The exercise style, if the user, the file, the exchange or the ticker settles it."""
    if settings.style:
        return settings.style
    titled = titles.facts(table.title).get("style")
    cells = [titled.text] if titled and "style" not in table.cells else table.column("style").unique()
    if written := {cell[0].lower() for cell in cells if cell.lower() not in BLANKS}:
        if written not in ({"a"}, {"e"}):
            raise QuoteError(
                f"The exercise styles are {listed(cells)}. Keep the European or the American "
                f"options alone, or pass {flag('style')}."
            )
        return "american" if written == {"a"} else "european"
    if listed_style := listing.product.style if listing.product else listing.exchange.style:
        return listed_style
    # ^ and $ mark an index that is not known here, and a number is a vendor's own code.
    is_index = table.column("underlying").str.match(r"[$^]").any()
    if kind == "vols" or listing.exchange != US or not underlying or underlying[0].isdigit() or is_index:
        return None
    notes.append(
        f"The options were taken to be American, as US options on shares and funds are; pass {flag('style')} if they "
        "are not."
    )
    return "american"
