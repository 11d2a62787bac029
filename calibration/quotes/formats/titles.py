"""What the rows around a table say, and the file's name."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from fstjax.io.dates import any_day
from fstjax.io.numerals import either_number

from .headers import has_figures
from .names import key, plain_words, recognise
from .vocabulary import MARKET

_QUOTE_DATE = re.compile(r"@|^(?:quote |valuation |trade )?date\b|\bas (?:of|on|at)\b|\bquotes? .*\bon \d", re.I)
_OTHER_DATE = re.compile(r"export|generat|creat|print|saved|modifi|period|dividend|earning", re.I)
_EXPIRY = re.compile(r"\b(?:exp(?!ort)|matur)[a-z]*|到期", re.I)
_TICKER = r"[\^$.]?[A-Z][A-Z0-9.]{0,8}"
# "Spot: 100", "rate = 4%" and "Underlying price 100", also several in one cell.
_STATED = re.compile(r"([A-Za-z][A-Za-z _/-]*?)\s*(?:[:=]\s*|\s(?=[$\d]))(.+?)(?:[;|]\s*|,?\s+(?=[A-Za-z ]+[:=])|$)")


class Fact(NamedTuple):
    """A value in a title, with the label that it has there."""

    label: str
    text: str


def _labelled(title: list[list[str]]) -> Iterator[Fact]:
    """Every text that has a label before it in its cell, in the cell to its left, or in a row of labels above."""
    for row in title:
        for cell, following in pairwise([*row, ""]):
            yield from (Fact(*found) for found in _STATED.findall(cell[:200]))
            yield Fact(cell, following)
    for labels, row in pairwise(title):
        if has_figures(row) and not has_figures(labels):
            yield from map(Fact, labels, row)


def facts(title: list[list[str]]) -> dict[str, Fact]:
    """What the title states, by meaning.

    The first that is stated counts, but a last price gives way to a spot that is called so.
    """
    found: dict[str, Fact] = {}
    for fact in _labelled(title):
        meaning, side, _ = recognise(fact.label)
        is_number = either_number(fact.text) is not None
        if meaning == "price" and not side and key(fact.label) in ("last", "lastprice", "price", "close"):
            meaning = "last"
        elif meaning == "underlying" and is_number and plain_words(fact.label) == {"underlying"}:
            meaning = "spot"
        elif re.fullmatch(r"\S+ \(.*\)", fact.label) and not meaning:  # SPX (S&P 500 INDEX),1290.59
            meaning = "last"
        elif meaning == "symbol" and key(fact.label) == "symbol":
            meaning = "underlying"
        if (
            (meaning in (*MARKET, "last") and is_number)
            or (meaning in ("date", "expiry") and any_day(fact.text))
            or (
                meaning == "underlying"
                and re.fullmatch(_TICKER + r"(/[A-Z]{3}| 50| Index| Curncy| US Equity)?", fact.text)
            )
            or (meaning == "exchange" and fact.text)
            or (meaning == "style" and fact.text.lower() in ("american", "european"))
        ):
            found.setdefault(meaning, fact)
    if "last" in found:
        found.setdefault("spot", found.pop("last"))
    return found


def _sentences(title: list[list[str]]) -> list[tuple[str, str]]:
    """Each row as what comes before any mention of an expiry, and what comes after."""
    parts = (_EXPIRY.split(", ".join(filter(None, row)), maxsplit=1) for row in title)
    return [(part[0], part[1] if len(part) > 1 else "") for part in parts]


def quote_date(title: list[list[str]]) -> str | None:
    """The text with the date of the quotes. That of an export or an expiry is not it, and two rivals give none."""
    stated = facts(title)
    expiry = any_day(stated["expiry"].text) if "expiry" in stated else None
    dated = [text for text, _ in _sentences(title) if not _OTHER_DATE.search(text) and any_day(text)]
    likely = [text for text in dated if _QUOTE_DATE.search(text)]
    if "date" in stated and not any(any_day(text) == any_day(stated["date"].text) for text in likely):
        return stated["date"].text
    likely = likely or [text for text in dated if any_day(text) != expiry]
    return likely[0] if len(set(map(any_day, likely))) == 1 else None


def expiry(title: list[list[str]]) -> str | None:
    """The text with the one expiry that the title names."""
    if stated := facts(title).get("expiry"):
        return stated.text
    dated = [text for _, text in _sentences(title) if any_day(text)]
    return dated[0] if len(set(map(any_day, dated))) == 1 else None


def underlying(title: list[list[str]], file_name: str) -> str | None:
    """The ticker that the title or the file's name gives, as it is written."""
    if stated := facts(title).get("underlying"):
        return stated.text
    first = " ".join(title[0]) if title else ""
    if title and (found := re.fullmatch(r"([\^$]?[A-Za-z.]{1,6}) \(.*\)", title[0][0])):
        return found[1]
    if found := re.search(rf"(?i:quotes?|chain|options) (?i:for) ({_TICKER})(?!\w)", first):
        return found[1]
    if found := re.match(r"option-chain-ED-([A-Z&]+)-", file_name, re.I):
        return found[1]
    return None
