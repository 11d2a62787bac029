"""What each column of a table means, from its name and its content."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from fstjax.io.dates import any_day
from fstjax.io.numerals import BLANKS, either_number
from fstjax.io.symbols import contract

from .labels import TENOR, strike_label
from .names import CHOSEN, GUESSED, Name, Names, key, plain_words, side_of
from .vocabulary import COIN_VENDOR, MARKET, SIDED, SIDES, SIGNATURES, SYNONYMS, TIMES, VALUES, Vendor

_CODED_SIDES = {"1": "call", "1.0": "call", "true": "call", "0": "put", "-1": "put", "-1.0": "put", "false": "put"}
SESSIONS = dict.fromkeys(("1", "1.0", "true", "a", "am"), True) | dict.fromkeys(("0", "0.0", "false", "p", "pm"), False)
CLOCK = re.compile(r"\d\d?:\d\d(?![^a-z]*\d{4}).*", re.I)


# Settlements, closes and indicative prices carry a letter: Barchart's 526.17s, CME's 12.50B, a broker's c3.20.
_MARKED = re.compile(r"[cC](?=\d)(.*\d)|(.*\d) ?[sSAB*\u2020]")


class Column(NamedTuple):
    """What the column at a `place` in the header means, and for which side ("" for both). The lowest `rank` wins."""

    rank: int
    place: int
    meaning: str
    side: str


def side_in(cell: str) -> str | None:
    """The side in a cell of a type column: "" if it is blank, and None if it is anything else."""
    return "" if cell.lower() in BLANKS else _CODED_SIDES.get(cell.lower()) or side_of(cell) or None


def tidied(body: pd.DataFrame, header: list[str], names: Names) -> pd.DataFrame:
    """The rows under a header, with the marks taken off their prices."""
    body = body.copy()
    for place, name in enumerate(header):
        if names(name).meaning in ("bid", "ask", "price"):
            marked = {cell: found[1] or found[2] for cell in body[place].unique() if (found := _MARKED.fullmatch(cell))}
            if marked := {cell: bare for cell, bare in marked.items() if _is_number(bare)}:
                body[place] = body[place].map(marked).fillna(body[place]).astype(object)
    return body


def _is_number(cell: str) -> bool:
    return either_number(cell) is not None


# What most cells must be for a name that was read by its words to be believed.
_CONTENT: dict[str, Callable[[str], object]] = {
    **dict.fromkeys((*VALUES, *MARKET, "volume", "count"), _is_number),
    **dict.fromkeys(("strike", "moneyness", "delta"), strike_label),
    **dict.fromkeys(TIMES, lambda cell: _is_number(cell) or TENOR.fullmatch(cell) or any_day(cell)),
    **dict.fromkeys(("underlying", "root"), lambda cell: not _is_number(cell)),
    "date": any_day,
    "last_trade": lambda cell: any_day(cell) or CLOCK.fullmatch(cell) or cell == "0",
    "style": lambda cell: cell.lower() in ("a", "e", "american", "european"),
}


def identify(
    header: list[str], body: pd.DataFrame, above: list[list[str]], names: Names
) -> tuple[list[Column], Vendor]:
    """The columns that mean something, and the vendor that their names or symbols show."""
    known = dict(enumerate(map(names, header)))
    if not any(name.meaning == "strike" for name in known.values()):  # The symbols may be under any name.
        known = {place: name if name.meaning else Name("symbol", "", 2 * GUESSED) for place, name in known.items()}
    samples = {place: _sample(body[place]) for place, name in known.items() if name.meaning}
    coded = {
        place: exchanges
        for place, sample in samples.items()
        if known[place].meaning != "ignore"
        and (exchanges := [t.exchange for t in map(contract, sample[:50]) if t.side])
    }
    keys = set(map(key, header))
    vendor = next((vendor for signature, vendor in SIGNATURES if signature <= keys), Vendor())
    shown = next((exchanges[0] for exchanges in coded.values() if exchanges[0]), vendor.exchange)
    if shown != vendor.exchange:
        vendor = COIN_VENDOR if shown == COIN_VENDOR.exchange else Vendor(shown)
    priced = any(name.meaning in ("bid", "price") for name in known.values())

    columns = []
    for place, sample in samples.items():
        meaning, side, rank = known[place]
        if rank != CHOSEN:
            if sample:
                meaning = "symbol" if place in coded else _by_content(known[place], header[place], sample, keys, priced)
                meaning = vendor.renames.get(key(header[place]), meaning)
            elif meaning not in ("bid", "ask") or rank >= GUESSED:
                continue
            rank += 100 * (meaning != known[place].meaning)
        if meaning != "ignore":
            columns.append(Column(rank, place, meaning, side))
    columns = _assign_sides(columns, header, body, above)
    return [column for column in columns if not _is_redundant(column, columns, header, body)], vendor


def _is_redundant(column: Column, columns: list[Column], header: list[str], body: pd.DataFrame) -> bool:
    """Whether a column only restates another: the price of a whole contract, or a ticker with the strike in it."""
    rows = body.iloc[:: len(body) // 50 + 1]

    def others(*meanings: str) -> list[pd.Series]:
        rivals = (c for c in columns if c != column and c.meaning in meanings and c.side in (column.side, ""))
        return [rows[c.place] for c in rivals]

    own = rows[column.place]
    if column.rank == CHOSEN:
        return False
    if column.meaning == "price" and plain_words(header[column.place]) & {"premium", "value"}:
        for cells in others("price"):
            ratios = own.map(either_number).astype(float) / cells.map(either_number).astype(float).where(
                lambda x: x > 0
            )
            if ratios.median() > 1.9 and ((ratios.dropna() / ratios.median() - 1).abs() < 0.01).mean() > 0.8:
                return True
    if column.meaning == "underlying" and own.nunique() > 3:
        for cells in others("strike"):
            strikes = [re.sub(r"[.,]0*$", "", cell) for cell in cells]
            if sum(bool(strike) and strike in cell for strike, cell in zip(strikes, own, strict=True)) > 0.8 * len(own):
                return True
    return False


def _sample(cells: pd.Series) -> list[str]:
    spread = [cell for cell in cells.iloc[:: len(cells) // 200 + 1] if cell.lower() not in BLANKS]
    return spread or [cell for cell in cells.unique() if cell.lower() not in BLANKS][:200]


def _by_content(known: Name, heading: str, sample: list[str], header: set[str], priced: bool) -> str:
    """Settle the names that mean different things in different files."""

    def mostly(test: Callable[[str], object]) -> bool:
        few = sample[:: len(sample) // 20 + 1]
        return sum(bool(test(cell)) for cell in few) > len(few) / 2

    meaning, name, parts = known.meaning, key(heading), plain_words(heading)
    if meaning == "symbol":
        return "underlying" if name == "symbol" and "cpflag" not in header else "ignore"
    if name == "underlying" and mostly(_is_number):
        return "spot"
    if meaning == "price" and not mostly(_is_number):
        return (
            "morning" if mostly(lambda cell: cell.lower() in ("am", "pm")) else "ignore" if name in SIDES else meaning
        )
    if meaning == "type" and known.rank >= SYNONYMS["type"][1]:
        return meaning if any(map(side_in, sample)) else "ignore"
    if meaning.endswith("vol") and priced and "vol" in parts and "implied" not in parts:
        is_volume = name == "vol" or all((either_number(cell) or 0) % 1 == 0 for cell in sample)
        return "ignore" if is_volume and "volatility" not in name else meaning
    if name == "time":  # That of a snapshot is of one day; those of the last trades are of many.
        days = set(map(any_day, sample))
        return "ignore" if days == {None} else "date" if len(days) == 1 else "last_trade"
    if meaning == "date" and mostly(CLOCK.fullmatch):
        return "ignore"
    if name == "rf" and "rd" in header:
        return "dividend_yield"
    is_sure = known.rank < GUESSED and not (len(name) == 1 and meaning in MARKET)
    return meaning if is_sure or mostly(_CONTENT.get(meaning, bool)) else "ignore"


def _assign_sides(columns: list[Column], header: list[str], body: pd.DataFrame, above: list[list[str]]) -> list[Column]:
    """Where one name appears twice, one is the call's and one the put's, in the order in which those words come."""
    counts = Counter(key(header[c.place]) for c in columns if c.meaning in VALUES and not c.side)
    types = [body[c.place] for c in columns if c.meaning == "type"]
    # Each half may have a type column of its own, which then says the same all the way down, but for a stray row.
    shares = (cells[cells != ""].value_counts(normalize=True) for cells in types)
    halves = [side_of(share.index[0]) for share in shares if share.max() > 0.75]
    if 2 not in counts.values() or (types and sorted(halves) != ["call", "put"]):
        return columns
    said = halves or [
        side for row in (header, *above[::-1]) for cell in row if len(cell) > 1 and (side := side_of(cell))
    ]
    order = ("put", "call") if said[:1] == ["put"] else ("call", "put")
    sided = []
    for column in columns:
        twins = [c.place for c in columns if key(header[c.place]) == key(header[column.place])]
        if column.meaning in (*SIDED, "type") and not column.side and len(twins) == 2:
            column = column._replace(side=order[twins.index(column.place)])
        sided.append(column)
    return [column for column in sided if column.side or column.meaning != "type"]
