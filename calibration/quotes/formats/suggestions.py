"""The likeliest meanings of columns whose names are not known, from their cells. A refusal offers them to the user."""

import shlex
from collections.abc import Callable
from datetime import datetime
from itertools import combinations

import pandas as pd

from fstjax.io.dates import any_day
from fstjax.io.files import Sheet
from fstjax.io.numerals import BLANKS, either_number
from fstjax.io.symbols import contract

from .headers import HEADER_WITHIN, has_figures
from .names import Names, label, side_of
from .vocabulary import AXES, TIMES, VALUES

_SAMPLE = 2_000  # rows
_MOST_COLUMNS = 60


def suggestion(sheet: Sheet, names: Names, chosen: dict[str, str]) -> str:
    """A sentence with the `--columns` that would most likely work, after those already `chosen`; or ""."""
    top = sheet.rows[: min(HEADER_WITHIN, len(sheet.rows) - 1)]
    worded = [place for place, row in enumerate(top) if not has_figures(row) and has_figures(sheet.rows[place + 1])]
    start = max(worded, key=lambda place: sum(map(bool, top[place])), default=None)
    if start is None:
        return ""
    header = top[start][:_MOST_COLUMNS]
    rows = [row for row in sheet.rows[start + 1 : start + _SAMPLE] if 2 * sum(map(bool, row)) > sum(map(bool, header))]
    body = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in rows], dtype=object)
    guessed = {header[place]: meaning for place, meaning in sorted(_guesses(body, header, names).items())}
    if not guessed:
        return ""
    pairs = ((label(name) if "=" in name else name, meaning) for name, meaning in (chosen | guessed).items())
    text = ",".join(f"{name}={meaning}" for name, meaning in pairs)
    return f" From the cells, this would most likely work: --columns {shlex.quote(text)}" if text.isprintable() else ""


def _mostly(cells: pd.Series, test: Callable[[str], object]) -> bool:
    few = [cell for cell in cells.iloc[:: len(cells) // 30 + 1] if cell.lower() not in BLANKS]
    return sum(bool(test(cell)) for cell in few) > 0.8 * len(few) > 0


def _guesses(body: pd.DataFrame, header: list[str], names: Names) -> dict[int, str]:
    """By place, a meaning for each unknown column that could supply one that the table lacks."""
    if len(body) < 3:
        return {}
    known = {names(name).meaning: place for place, name in enumerate(header)}
    free = [place for place, name in enumerate(header) if 0 < len(name) < 100 and not names(name).meaning]
    if "last_trade" in known and not known.keys() & set(TIMES):  # Some brokers call the expiry so.
        free.append(known["last_trade"])
    coded = any(_mostly(body[place], lambda cell: contract(cell).side) for place in range(len(header)))
    have, found = set(known) | ({"type", "strike", "expiry"} if coded else set()), {}

    sides = [place for place in free if _mostly(body[place], side_of)]
    if sides and "type" not in have:
        found[sides[0]] = "type"
    # Five digits are a strike sooner than a spreadsheet's date.
    dated = [place for place in free if _mostly(body[place], lambda cell: len(cell) > 5 and any_day(cell))]
    dated = [place for place in dated if not _mostly(body[place], lambda cell: "." in cell and either_number(cell))]
    dated.sort(key=lambda place: _latest_day(body.iloc[:, place]))
    if dated and not have & set(TIMES):
        found[dated.pop()] = "expiry"
    if dated and "date" not in have:
        found[dated[-1]] = "date"

    figures = {place: body[place].map(either_number).astype(float) for place in range(len(header))}
    numeric = [place for place in free if place not in found and figures[place].nunique() > 2]
    numeric = [place for place in numeric if not (figures[place] < 0).any()]
    strike = next((known[name] for name in AXES if name in known), None)
    if "strike" not in have and strike is None and numeric:
        strike = max(numeric, key=lambda place: _regularity(figures[place]))
        found[strike] = "strike"
        numeric.remove(strike)
    if not {"bid", "ask"} <= have:
        numeric += [known[name] for name in ("bid", "ask") if name in known]
        quotes = _spreads({place: figures[place] for place in numeric})
        if not quotes and not have & (VALUES - {"bid", "ask"}):
            fractional = (place for place in numeric if (figures[place] % 1 > 0).any())
            if (widest := max(fractional, key=lambda place: _span(figures[place]), default=None)) is not None:
                quotes = [{widest: "vol" if _span(figures[widest]) < 5 else "price"}]
        two_sided = len(quotes) > 1 and strike is not None and "type" not in {*have, *found.values()}
        for each in quotes[: 1 + two_sided]:
            # Where the halves have the same names, their order gives the sides.
            named = two_sided and all(header.count(header[place]) == 1 for place in each)
            falls = strike is not None and figures[min(each)].rank().corr(figures[strike].rank()) < 0
            found |= {place: ("call_" if falls else "put_") * named + name for place, name in each.items()}
    return {place: meaning for place, meaning in found.items() if place in free}


def _latest_day(cells: pd.Series) -> datetime:
    return max(day for cell in cells.unique() if (day := any_day(cell)))


def _regularity(values: pd.Series) -> float:
    """How much a column looks like strikes, which go up in a few equal steps. A count of rows is too regular."""
    steps = values.dropna().drop_duplicates().sort_values().diff().dropna().round(6)
    is_count = values.min() <= 1 and (steps == 1).all()
    rises = (values.diff().dropna() >= 0).mean()
    return 0.0 if is_count else float(steps.value_counts(normalize=True).iloc[:2].sum() + max(rises, 1 - rises))


def _span(values: pd.Series) -> float:
    return float(values.max() / values[values > 0].min())


def _spreads(figures: dict[int, pd.Series]) -> list[dict[int, str]]:
    """The pairs of columns that look like a bid and its ask, by place. Neighbours come first, and then the widest."""
    pairs = []
    for one, other in combinations(sorted(figures), 2):
        for low, high in ((one, other), (other, one)):
            gaps = (1 - figures[low] / figures[high].where(figures[high] > 0)).dropna()
            if len(gaps) > 2 and (gaps > 0).mean() > 0.9 and gaps.median() < 0.25 and _span(figures[high]) > 3:
                pairs.append((other - one > 2, -gaps.median(), low, high))
    found: list[dict[int, str]] = []
    for _, _, low, high in sorted(pairs):
        if not any({low, high} & set(each) for each in found):
            found.append({low: "bid", high: "ask"})
    return found
