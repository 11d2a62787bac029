"""Columns that have no meaning, judged with their cells: some stop the book, and others are named to the user."""

import re

from ...io import dates, numerals
from ...io.errors import flag, listed
from .cells import is_blank
from .columns import BookHeader, refuse_column
from .words import key, word_in

_SAMPLE = 1_000
_KNOCK = r"[dure]?k[oi]|kout|barr|touch|trigger|hurdle"
_BARRIER_NAME = re.compile(
    rf"({_KNOCK}|bar|up|down|in|out|hit|cap|floor|autocall)(level|lvl|price|px|value|pct)?\d?|({_KNOCK})(dates?|type)"
)
_BARRIER_CELL = re.compile(r"(up|down)(and)?(in|out)|(double)?knock(in|out)|(one|no)touch")
_TERM_CELL = re.compile(r"american|bermudan|asian|lookback|digital|binary|barrier|buy|sell|long|short|k[oi]")
_LABELS = {"id", "ref", "index"}


def checked(header: BookHeader, columns: dict[int, list[str]], known: dict[str, list[str]]) -> list[str]:
    """The names of those that hold numbers, dates or terms. One that looks like a term of a trade is refused.

    `columns` has the cells of each, and `known` those of the others, by meaning.
    """
    payoffs = dict.fromkeys(known.get("payoff", ()))
    pays_cash = "cash" not in header.places and any(re.match("digital|binary", key(cell)) for cell in payoffs)
    named = []
    for place, texts in columns.items():
        name, cells = header.names[place], [cell for cell in dict.fromkeys(texts) if not is_blank(cell)][:_SAMPLE]
        words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
        figures = any(numerals.either_number(cell) is not None or dates.any_day(cell) for cell in cells)
        as_barrier = _BARRIER_NAME.fullmatch(key(name)) or any(re.fullmatch(_KNOCK, word.lower()) for word in words)
        knocks = "knock" not in header.places and any(_BARRIER_CELL.fullmatch(key(cell)) for cell in cells)
        if (figures and as_barrier) or knocks:
            refuse_column(name, "a barrier is read from lower or upper, with knock and monitoring.")
        if figures and pays_cash and re.search("cash|payout|payoff|digital|binary", key(name)):
            refuse_column(name, "is it cash?")
        if "side" not in known and _hides_sales(texts, cells, known.get("quantity")):
            refuse_column(name, "is it side?")
        is_label = bool(words) and words[-1].lower() in _LABELS
        if (figures and not is_label) or any(_TERM_CELL.fullmatch(key(cell)) for cell in cells):
            named.append(name or f"column {place + 1}")
    return named


def _hides_sales(texts: list[str], distinct: list[str], quantities: list[str] | None) -> bool:
    """Whether a column is mostly of words for buying and selling, and has a sale that no quantity's sign shows."""
    if 2 * sum(word_in("side", cell) is not None for cell in distinct) <= len(distinct):
        return False
    sizes = (quantities[k] if quantities else "" for k, cell in enumerate(texts) if word_in("side", cell) == "sell")
    return any((numerals.either_number(size) or 0) >= 0 for size in sizes)


def notice(names: list[str]) -> str:
    return (
        f"Columns that were not read, and play no part in the prices: {listed(names, 50)}. "
        f"Give each its meaning with {flag('columns')}, or NAME=ignore."
    )
