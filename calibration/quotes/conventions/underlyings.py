"""Which underlying a file's options are on, and what that settles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from fstjax.io.numerals import BLANKS

from ..errors import WARNING, QuoteError, flag, listed, shown
from ..formats import titles
from ..formats.symbols import contracts, root_of, underlying_of
from ..formats.table import OptionTable
from ..settings import ReadSettings
from .products import (
    COINS,
    CRYPTO,
    EUROPEAN_INDICES,
    MORNING_ROOTS,
    ROOT_UNDERLYINGS,
    UNKNOWN,
    US,
    US_INDICES,
    VOLATILITY_INDICES,
)


def _each(cells: pd.Series, read: Callable[[str], str]) -> pd.Series:
    return cells.map({cell: "" if cell.lower() in BLANKS else read(cell) for cell in cells.unique()})


def terms_of(table: OptionTable) -> tuple[OptionTable, pd.DataFrame]:
    """What the symbols say, with roots from a column where they give none, and the table at the venue that shows."""
    terms = contracts(table.column("symbol"))
    terms["coded"] = terms["root"] != ""
    tickers = _each(table.column("underlying"), root_of)
    # A column of tickers that has both SPX and SPXW is one of roots.
    roots = _each(table.column("root"), root_of) if "root" in table.cells else tickers
    if "root" in table.cells or (roots.isin(ROOT_UNDERLYINGS).any() and roots.isin(MORNING_ROOTS).any()):
        terms["root"] = terms["root"].where(terms["coded"], roots.to_numpy())
    if table.venue == UNKNOWN:
        if _each(terms["root"], underlying_of).isin(US_INDICES).any():
            table = replace(table, venue=US)
        elif tickers.isin(COINS).any():
            table = replace(table, venue=CRYPTO)
    return table, terms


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
    known = sorted(set(names) - {""})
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
    table: OptionTable, underlying: str | None, kind: str, settings: ReadSettings, notes: list[str]
) -> str | None:
    """The exercise style, if the user, the file, the venue or the ticker settles it."""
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
    if table.venue.style or underlying in EUROPEAN_INDICES:
        return table.venue.style or "european"
    # ^ and $ mark an index that is not known here, and a number is a vendor's own code.
    is_index = table.column("underlying").str.match(r"[$^]").any() and underlying != "OEX"
    if kind == "vols" or table.venue != US or not underlying or underlying[0].isdigit() or is_index:
        return None
    notes.append(
        f"The options were taken to be American, as US options on shares and funds are; pass {flag('style')} if they "
        "are not."
    )
    return "american"
