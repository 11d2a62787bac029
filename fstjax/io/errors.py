"""The exception for a table that cannot be read, and the wording that messages share."""

from collections.abc import Iterable, Sequence


class TableError(ValueError):
    """The table cannot be read as it is. The message names the cause and the remedy."""


def flag(keyword: str) -> str:
    """A keyword beside the command's flag of the same name."""
    return f"{keyword}= (--{keyword.replace('_', '-')})"


def shown(cell: object) -> str:
    """Text from the file, cut short and with its control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted as by `shown`, with a count of the rest."""
    names = [shown(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def some_lines(lines: Sequence[int], most: int = 8) -> str:
    """Lines of a file, for a sentence: "lines 2, 5 and 3 more"."""
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
