"""Lines across a table that give the expiry or the side of the options under them."""

import re

import numpy as np
import pandas as pd

from fstjax.io.dates import any_day

from .names import plain_words

# thinkorswim's "19 APR 24 (35) 100 (Weeklys)": the days to run, the shares delivered, and the kind of series.
_SERIES = re.compile(r"\((\d+)\)\s+([\d/]+)(.*)")
_DAYS = re.compile(r"\((\d+)(?: ?d(?:ays?|te)?)?\)", re.I)
_NOT_EXPIRY = re.compile(r"\bas (?:of|on|at)\b|download|export|generat|print|\bquotes? for\b|@", re.I)


def _said(text: str) -> dict[str, str]:
    found = {}
    if len(sides := plain_words(text) & {"call", "put"}) == 1:
        found["type"] = min(sides)
    if any_day(text) and not _NOT_EXPIRY.search(text):
        days, series = _DAYS.search(text), _SERIES.search(text)
        found |= {"expiry": text, "days": days[1] if days else ""}
        found["morning"] = "am" if re.search(r"\bAM\b", text) else "pm" if re.search(r"\bPM\b|lys\)", text) else ""
        if series:
            found["morning"] = found["morning"] or "monthly"
            found["deliverable"] = " ".join([series[2], *re.findall(r"\(.* \d.*\)", series[3])])
    elif re.search(r"20\d\d|[a-z]{3} ?'?\d\d\b", text, re.I) and not _NOT_EXPIRY.search(text):
        found |= {"expiry": "", "days": ""}  # A month alone: its options must not take the date of the banner before.
    return found


def spread(banners: dict[int, str], lines: pd.Index) -> dict[str, pd.Series]:
    """By meaning, what the nearest banner above each line says."""
    said = pd.DataFrame([{}, *map(_said, banners.values())], dtype=object)
    said = said.where(said.notna(), None).ffill().take(np.searchsorted(list(banners), lines)).set_axis(lines)
    filled = said.where(said.notna(), "")
    return {str(meaning): cells for meaning, cells in filled.items() if (cells != "").any()}


def heads_a_series(text: str) -> bool:
    """Whether a line above the header is plainly a banner, even if the table has no other."""
    return bool(_DAYS.search(text) and any_day(text))
