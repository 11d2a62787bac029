"""The meaning of a name: from the user, from the list of known names, or from its words."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import QuoteError, flag, shown
from .vocabulary import FILLERS, MEANINGS, PHRASES, QUALIFIERS, SIDED, SIDES, SPELLINGS, SYNONYMS

CHOSEN, GUESSED = -1, 200


class Name(NamedTuple):
    """Of two names with one meaning, the lower `rank` wins. From `GUESSED` on, the name was read by its words."""

    meaning: str = ""
    side: str = ""
    rank: int = 0


_BY_WORDS = {
    frozenset(phrase.split()): Name(meaning, "", GUESSED + rank)
    for meaning, phrases in PHRASES.items()
    for rank, phrase in enumerate(phrases.split(", "))
}
_LEXICON = {word for word in set().union(*_BY_WORDS, SPELLINGS, FILLERS) if len(word) > 1}


def words(name: str) -> list[str]:
    """`[C_BID]` and `cBid` both give c, bid. The `.1` that pandas adds to a repeated name goes, as do units."""
    name = re.sub(r"(?<=\D)\.\d$|\((?:%|\$|in %|pct|usd|eur)\)", "", unicodedata.normalize("NFKC", name), flags=re.I)
    parts = re.findall(r"[a-z0-9]+|[^\W_a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return parts[:-1] if len(parts) > 1 and parts[-1] in ("pct", "percent") else parts


def key(name: str) -> str:
    """A name in lower case, with only its letters and digits."""
    return "".join(words(name))


@functools.lru_cache(4096)
def _parted(text: str) -> tuple[str, ...]:
    """`strkpric` as strk, pric; nothing if it is not made of known words."""
    if text in _LEXICON or text == "1":
        return (text,)
    cuts = (cut for cut in range(len(text) - 1, 1, -1) if text[:cut] in _LEXICON and _parted(text[cut:]))
    return (text[:cut], *_parted(text[cut:])) if len(text) < 40 and (cut := next(cuts, 0)) else ()


def plain_words(name: str) -> frozenset[str]:
    """The words of a name, spelt out, without those that add nothing."""
    # "inputs" is not "in puts".
    name = re.sub(r"(?<=[A-Za-z]{3})1(?=[A-Za-z])", " ", name)  # bid1Price is the first level of the book.
    parts = (part for word in words(name) for part in (not word.startswith("input") and _parted(word)) or [word])
    return frozenset(SPELLINGS.get(part, part) for part in parts) - FILLERS


def side_of(name: str) -> str:
    """The side that "Puts" or "Call options" names, or ""."""
    found = plain_words(name)
    return SIDES.get(min(found), "") if len(found) == 1 else ""


@functools.lru_cache(4096)
def recognise(name: str) -> Name:
    """An empty `Name` if it is not known."""
    parts = words(name[:100])
    whole = "".join(parts)
    if whole in SYNONYMS:
        return Name(SYNONYMS[whole][0], "", SYNONYMS[whole][1])
    if whole in SIDES:
        return Name("price", SIDES[whole], 99)
    splits = [(parts[0], "".join(parts[1:])), (parts[-1], "".join(parts[:-1]))] if parts else []
    splits += [(side, whole.removeprefix(side)) for side in ("calls", "puts", "call", "put")]
    for side, rest in splits:
        if side in SIDES and rest in SYNONYMS and SYNONYMS[rest][0] in SIDED:
            return Name(SYNONYMS[rest][0], SIDES[side], SYNONYMS[rest][1])
    found = plain_words(name[:100])
    if {"call", "put"} <= found <= {*SIDES, "0", "type", "flag", "indicator"}:  # C=Call, P=Put
        return Name("type", "", GUESSED)
    if len(sides := found & SIDES.keys()) == 1:
        known = _BY_WORDS.get(found - sides, Name())
        return known._replace(side=SIDES[min(sides)]) if known.meaning in SIDED else Name()
    return _BY_WORDS.get(found) or _described(name[:100])


def _described(name: str) -> Name:
    """The meaning of a description such as "Closing bid across all venues", whose tail names nothing else."""
    head, *tail = re.split(r"\s(?:of|across|among|for|from|at|on|as|times|x)\s|\s\(", name, maxsplit=1, flags=re.I)
    known, rest = _BY_WORDS.get(plain_words(head), Name()), plain_words("".join(tail))
    harmless = not rest & {*_LEXICON, *QUALIFIERS} - {"black", "exchange", "price", "close", "day"}
    harmless &= not any(word.isdigit() and word != "1000" for word in rest)
    fits = len(tail) > 0 and harmless and known.meaning in ("strike", "bid", "ask", "vol", "expiry")
    return known._replace(rank=known.rank + 50) if fits else Name()


def label(name: str) -> str:
    """A name as `columns` matches it: in any case, and without the = that `--columns` cannot take."""
    return " ".join(str(name).lower().replace("=", " ").split())


def _meant(meaning: str) -> Name:
    known = Name(meaning) if meaning in (*MEANINGS, "ignore") else recognise(str(meaning))
    return known._replace(rank=CHOSEN)


class Names:
    """The user's `columns`, in front of the names that are known."""

    def __init__(self, columns: Mapping[str, str] | None, rows: list[list[str]] | None = None) -> None:
        """Given the `rows` that may be the header, each pair is checked, and may be written either way round."""
        present = {label(cell) for row in rows or () for cell in row}
        self._chosen: dict[str, Name] = {}
        for pair in (columns or {}).items():
            for name, meaning in (pair, pair[::-1]):
                if _meant(meaning).meaning and (rows is None or label(name) in present):
                    self._chosen[label(name)] = _meant(meaning)
                    break
            else:
                if rows is not None and not present & set(map(label, pair)):
                    raise QuoteError(f"{flag('columns')} names {shown(pair[0])}, but the file has no such column.")
                raise QuoteError(
                    f"{flag('columns')} gives the unknown meaning {shown(pair[1])}. Use one of {', '.join(MEANINGS)}, "
                    "ignore, or a side and a meaning such as call_bid."
                )

    def __call__(self, name: str) -> Name:
        return (self._chosen.get(label(name)) if self._chosen else None) or recognise(name)
