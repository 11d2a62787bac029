"""Lines across a table that give the expiry, the side or the market of the options under them."""

import re

import numpy as np
import pandas as pd

from fstjax.io.dates import any_day

from .names import plain_words

# thinkorswim's "19 APR 24 (35) 100 (Weeklys)": the days to run, the shares delivered, and the kind of series.
_SERIES = re.compile(r"\((\d+)\)\s+([\d/]+)(.*)")
_DAYS = re.compile(r"\((\d+)(?: ?d(?:ays?|te)?)?\)", re.I)
_NOT_EXPIRY = re.compile(r"\bas (?:of|on|at)\b|download|export|generat|print|\bquotes? for\b|@", re.I)
# Bloomberg's "19-Jul-24 (126d); CSize 100; IDiv 3.00 USD; R 5.00; IFwd 78.38". IDiv is all that is paid by the expiry.
_FIGURE = r"\b(?:{})\b\s*[:=]?\s*(-?(?:\d+(?:[.,']\d+)*|[.,]\d+))(?![\d.,]*\d)\s*{}"
_MARKET = {
    "forward": re.compile(_FIGURE.format("i?fwd|ff|(?:implied )?forward(?: price)?", "(?!%)"), re.I),
    "rate": re.compile(_FIGURE.format("(?-i:R)(?= )|(?:interest )?rate(?=[^;]*%)", ""), re.I),
    "cash_dividends": re.compile(_FIGURE.format("idiv", r"(?!\s*%)"), re.I),
}


def said(text: str) -> dict[str, str]:
    """By meaning, the text that one banner gives. A blank cancels what the banner before it gave."""
    found = {}
    if len(sides := plain_words(text) & {"call", "put"}) == 1:
        found["type"] = min(sides)
    if any_day(text) and not _NOT_EXPIRY.search(text):
        days, series = _DAYS.search(text), _SERIES.search(text)
        found |= {"expiry": text, "days": days[1] if days else ""}
        found["morning"] = "am" if re.search(r"\bAM\b", text) else "pm" if re.search(r"\bPM\b|lys\)", text) else ""
        found |= {meaning: figure[1] if (figure := form.search(text)) else "" for meaning, form in _MARKET.items()}
        found["rate"] += "%" * bool(found["rate"])
        if series:
            found["morning"] = found["morning"] or "monthly"
            found["deliverable"] = " ".join([series[2], *re.findall(r"\(.* \d.*\)", series[3])])
    elif re.search(r"20\d\d|[a-z]{3} ?'?\d\d\b", text, re.I) and not _NOT_EXPIRY.search(text):
        found |= {"expiry": "", "days": ""}  # A month alone: its options must not take the date of the banner before.
    return found


def spread(banners: dict[int, str], lines: pd.Index) -> dict[str, pd.Series]:
    """By meaning, what the nearest banner above each line says."""
    places = sorted(banners)
    facts = pd.DataFrame([{}, *(said(banners[line]) for line in places)], dtype=object)
    facts = facts.where(facts.notna(), None).ffill().take(np.searchsorted(places, lines)).set_axis(lines)
    filled = facts.where(facts.notna(), "")
    return {str(meaning): cells for meaning, cells in filled.items() if (cells != "").any()}


def heads_a_series(text: str) -> bool:
    """Whether a line above the header is plainly a banner, even if the table has no other."""
    return bool(_DAYS.search(text) and any_day(text))
