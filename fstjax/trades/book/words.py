"""The words in a book's cells, in their usual spellings."""

import functools
import re
import unicodedata
from typing import NamedTuple

from . import sheets

WORDS = {
    "payoff": {"call": "c calls ce", "put": "p puts pe", "digital-call": "binarycall", "digital-put": "binaryput"},
    "style": {"european": "e eu euro", "american": "a am amer", "bermudan": "b bermuda", "shout": ""}
    | dict.fromkeys(sheets.PRODUCTS, "")
    | {
        "variance-swap": "varswap",
        "autocallable": "autocall phoenix phoenixnote worstof worstofnote worstofautocallable worstofphoenix",
        "forward": "fwd",
        "stock": "stocks share shares equity stk etf spot underlying",
        "future": "futures fut",
        "cash": "",
    },
    "knock": {
        "out": "knockout ko",
        "in": "knockin ki",
        **{
            f"{side}-and-{knock}": side + knock + " " + side[0] + knock[0]
            for side in ("down", "up")
            for knock in ("out", "in")
        },
    },
    "shout_kind": {"reset": "", "lock-in": ""},
    "side": {
        "buy": "b by bot bought buyer purchase purchased long l lg bto btc buytoopen buytoclose buytocover",
        "sell": "s sl sld sold seller sale short sh ss sto stc selltoopen selltoclose sellshort write written",
    },
}
KINDS = ("product", "style", "payoff")
"""The columns that say what a row is. Each may hold what any of them does."""

_SIGNS = {"+": "buy", "1": "buy", "+1": "buy", "1.0": "buy", "-1": "sell", "-1.0": "sell"}
_OPTIONS = ("option", "options", "opt", "vanilla", "vanillaoption", "listedoption", "otcoption")
_SHORTEST_ELSEWHERE = 3  # B is Bermudan as a style, but may be anything in another column


class TradeKind(NamedTuple):
    """What one cell says of its row. "American put" gives both, and "option" neither."""

    style: str | None = None
    payoff: str | None = None


def key(text: str) -> str:
    """Text without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).lower())


@functools.cache
def _spellings(name: str) -> dict[str, str]:
    return {spelling: word for word, others in WORDS[name].items() for spelling in (key(word), *others.split())}


def word_in(name: str, cell: str) -> str | None:
    """Which of the words of the column `name` the cell spells, if any."""
    return _spellings(name).get(key(cell))


def side_in(cell: str) -> str | None:
    """In a column that is known to hold sides, where 1 and -1 are sides too."""
    return _SIGNS.get(cell) or word_in("side", cell)


def choice(name: str, cell: str) -> str:
    if word := side_in(cell) if name == "side" else word_in(name, cell):
        return word
    raise ValueError(f"must be one of {', '.join(WORDS[name])}")


def kind_in(column: str, cell: str) -> TradeKind | None:
    """What a cell of one of the `KINDS` says, or None if it is no such word."""

    def word(name: str, text: str) -> str | None:
        return word_in(name, text) if name == column or len(text) >= _SHORTEST_ELSEWHERE else None

    if (text := key(cell)[:40]) in _OPTIONS:
        return TradeKind()
    for cut in range(len(text) + 1):
        first, second = text[:cut], text[cut:].removesuffix("option")
        if (not first or word("style", first)) and (not second or word("payoff", second)) and (first or second):
            return TradeKind(word("style", first), word("payoff", second))
    return None


def kind(column: str, cell: str) -> TradeKind:
    if (found := kind_in(column, cell)) is None:
        raise ValueError(f"must be one of {', '.join(WORDS['payoff' if column == 'payoff' else 'style'])}")
    return found
