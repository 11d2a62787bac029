"""What the user says about a file, checked once."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .black import Floats
from .errors import QuoteError, flag, shown

_CHOICES = {
    "style": ("european", "american"),
    "holds": ("vols", "calls", "puts"),
    "maturity_unit": ("days", "months", "years"),
    "vol_unit": ("fraction", "percent"),
    "date_order": ("dmy", "mdy"),
    "decimal": (".", ","),
    "moneyness": ("spot", "forward", "log-spot", "log-forward", "none"),
}
_DELTA_WORDS = ({"forward", "spot"}, {"call", "put"}, {"adjusted", "unadjusted"}, {"dns", "atmf"})


@dataclass(frozen=True)
class ReadSettings:
    """The keywords of `read_quotes`, which documents them."""

    spot: float | None = None
    rate: Any = None
    dividend_yield: Any = None
    date: Any = None
    style: str | None = None
    underlying: str | None = None
    columns: Mapping[str, str] | None = None
    expiry: Any = None
    holds: str | None = None
    maturity_unit: str | None = None
    vol_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    moneyness: str | None = None
    delta: str | None = None
    exchange: str | None = None
    expiry_time: Any = None

    @property
    def delta_words(self) -> set[str]:
        """The words of `delta` that carry a meaning."""
        return set(re.findall(r"\w+", str(self.delta or "").lower())) - {"delta", "premium"}

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    raise QuoteError(f"{flag(name)} must be {' or '.join(map(repr, choices))}, not {shown(value)}.")
                object.__setattr__(self, name, str(value).lower())
        if self.spot is not None:
            try:
                spot = float(self.spot)
            except (TypeError, ValueError):
                spot = math.nan
            if not 0 < spot < math.inf:
                raise QuoteError(f"{flag('spot')} must be a positive number, not {shown(self.spot)}.")
            object.__setattr__(self, "spot", spot)
        if self.exchange is not None:
            object.__setattr__(self, "exchange", str(self.exchange))
        picked = [len(self.delta_words & choices) for choices in _DELTA_WORDS]
        if self.delta is not None and (not any(picked) or max(picked[1:]) > 1 or sum(picked) < len(self.delta_words)):
            raise QuoteError(
                f"{flag('delta')} takes the words forward, spot or both, call or put, adjusted, and dns or atmf, as in "
                f"'spot-put', not {shown(self.delta)}."
            )
        if self.delta is not None and self.moneyness is not None:
            raise QuoteError(f"A surface is by {flag('delta')} or by {flag('moneyness')}. Leave one of them out.")
        if self.columns is not None and not isinstance(self.columns, Mapping):
            raise QuoteError(f"{flag('columns')} must map the file's names to meanings, as in {{'K': 'strike'}}.")


def zero_rates(given: Any, name: str, maturities: Floats) -> Floats:
    """A number, one number per expiry, or a `Curve`, as zero rates at these increasing maturities."""
    if hasattr(given, "zero_rates"):
        times = np.append(0.0, np.asarray(given.times, dtype=float))
        growth = times * np.append(0.0, np.asarray(given.zero_rates, dtype=float))
        last = (growth[-1] - growth[-2]) / (times[-1] - times[-2])
        rates = (np.interp(maturities, times, growth) + last * np.maximum(maturities - times[-1], 0)) / maturities
    else:
        try:
            rates = np.asarray(re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given, dtype=float)
        except (TypeError, ValueError):
            raise QuoteError(f"{flag(name)} must be a number, one number per expiry, or a Curve.") from None
        if rates.ndim > 1 or rates.size not in (1, len(maturities)):
            raise QuoteError(
                f"{flag(name)} has {rates.size} values, but the quotes have {len(maturities)} live expiries. "
                "Give one number, one per expiry from the shortest to the longest, or a Curve."
            )
    if not np.all(np.abs(rates) < 1):
        raise QuoteError(f"{flag(name)} must be between -1 and 1: write 5% as 0.05.")
    return np.broadcast_to(rates, maturities.shape).copy()
