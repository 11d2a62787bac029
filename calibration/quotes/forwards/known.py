"""What the user and the file say of the market, before the quotes are consulted."""

from dataclasses import dataclass

import numpy as np

from ..black import Floats
from ..conventions.chain import QuoteChain
from ..errors import QuoteError, flag
from ..settings import ReadSettings, zero_rates
from .dividends import Schedule, check_size, paid_by


@dataclass(frozen=True)
class Known:
    """By expiry. A forward is NaN where they do not give it. What the user `insisted` on is never replaced."""

    times: Floats
    forwards: Floats
    rates: Floats | None
    yields: Floats | None
    spot: float | None
    insisted: bool
    rate_insisted: bool
    dividends: Schedule

    def paid(self, rates: Floats | None) -> Floats:
        """What the cash dividends take from each forward."""
        carries = (0.0 if rates is None else rates) - (0.0 if self.yields is None else self.yields)
        return paid_by(self.dividends, self.times, carries)


def known_market(chain: QuoteChain, settings: ReadSettings) -> Known:
    live = chain.options[chain.options["reason"] == ""]
    stated = live.groupby("maturity")[["forward", "discount", "rate", "dividend_yield"]].median()
    times = stated.index.to_numpy(dtype=float)
    stated["rate"] = (-np.log(stated["discount"]) / times).fillna(stated["rate"])

    def curve(name: str) -> Floats | None:
        if getattr(settings, name) is not None:
            return zero_rates(getattr(settings, name), name, times)
        given = stated[name].dropna()
        if (given.abs() >= 1).any():
            raise QuoteError(f"The file gives a {name} of {given.abs().max():.0%}. Correct it, or pass {flag(name)}.")
        return np.interp(times, given.index.to_numpy(dtype=float), given.to_numpy(dtype=float)) if len(given) else None

    forwards, spot = stated["forward"].to_numpy(dtype=float), settings.spot or chain.spot
    insisted = settings.spot is not None, settings.rate is not None
    if chain.dividends:
        check_size(chain.dividends, spot or (np.inf if chain.axis else live["strike"].max()), times[-1])
    # The file's own yield stands for the same dividends.
    yields = None if chain.dividends and settings.dividend_yield is None else curve("dividend_yield")
    return Known(times, forwards, curve("rate"), yields, spot, *insisted, chain.dividends)
