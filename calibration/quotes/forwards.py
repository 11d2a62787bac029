"""Each expiry's forward and discount, and the spot, from the best source that there is."""

import numpy as np
import pandas as pd
from scipy.stats import theilslopes

from . import parity
from .black import Floats
from .chain import Chain
from .errors import QuoteError, flag
from .settings import Settings, zero_rates

# A rate that parity gives less surely than this is noise.
_USEFUL_ERROR = 0.015
# How far the yield up to the first expiry may be from the later ones before the spot counts as stale.
_YIELD_TOLERANCE = 0.04


def term_structure(
    quotes: pd.DataFrame, chain: Chain, settings: Settings, notes: list[str]
) -> tuple[pd.DataFrame, float]:
    """`forward` and `discount` by maturity (the forward is NaN where nothing gives it), and the spot."""
    live = chain.options[chain.options["reason"] == ""]
    stated = live.groupby("maturity")[["forward", "discount", "rate", "dividend_yield"]].median()
    times = stated.index.to_numpy(dtype=float)
    spot = settings.spot or chain.spot
    forwards = stated["forward"].where(stated["forward"] > 0).to_numpy(dtype=float, copy=True)
    stated["rate"] = (-np.log(stated["discount"].where(stated["discount"] > 0)) / times).fillna(stated["rate"])
    rates, yields = (_given(stated[name], getattr(settings, name), name) for name in ("rate", "dividend_yield"))
    pairs = parity.pair_up(quotes) if chain.kind != "vols" else {}
    is_table = chain.kind != "spreads"
    if is_table and spot and rates is not None and yields is not None:
        pairs = {}

    if rates is None:
        rates = _parity_rates(pairs, times, notes)
    discounts = np.exp(-rates * times)
    missing = np.isnan(forwards)
    for i in np.flatnonzero(missing):
        if times[i] in pairs:
            forwards[i] = parity.forward(pairs[times[i]], discounts[i])
    forwards[~(forwards > 0)] = np.nan
    if np.isfinite(forwards[missing]).any():
        unused = "" if yields is None else ", not from the dividend yield given"
        notes.append(f"Forwards come from put-call parity{unused}.")
    if np.isnan(forwards).all():
        if not spot:
            raise QuoteError(
                f"The file has no spot or forward, and no call and put at one strike. Pass {flag('spot')}."
            )
        if yields is None:
            notes.append(f"The dividend yield was taken to be 0; pass {flag('dividend_yield')} to set it.")
        forwards = spot * np.exp((rates - (0 if yields is None else yields)) * times)
    else:
        known = np.isfinite(forwards)
        carry = (rates - (0 if yields is None else yields))[known]
        spot = _spot(times[known], forwards[known], carry[0], spot, settings.spot is not None, notes)
    return pd.DataFrame({"forward": forwards, "discount": discounts}, index=times), spot


def _given(column: pd.Series, setting: object, name: str) -> Floats | None:
    times = column.index.to_numpy(dtype=float)
    if setting is not None:
        return zero_rates(setting, name, times)
    known = column.dropna()
    return np.interp(times, known.index.to_numpy(dtype=float), known.to_numpy(dtype=float)) if len(known) else None


def _parity_rates(pairs: dict[float, parity.Pairs], times: Floats, notes: list[str]) -> Floats:
    own = np.array([parity.own_rate(pairs[time], time) if time in pairs else (0.0, np.inf) for time in times])
    rates, error = parity.pooled_rates(times, own[:, 0], own[:, 1])
    if error > _USEFUL_ERROR:
        notes.append(f"The quotes do not determine the interest rate, which was taken to be 0; pass {flag('rate')}.")
        return np.zeros_like(times)
    notes.append(
        f"Discount factors come from put-call parity, pooled across expiries: zero rates of {rates[0]:.2%} at the "
        f"first and {rates[-1]:.2%} at the last. Pass {flag('rate')} to set them."
    )
    return rates


def implied_spot(times: Floats, forwards: Floats, carry: float) -> float:
    """The first forward, taken back to today at the carry between the early forwards, or else at `carry`."""
    early = times <= max(times[0] + 0.25, times[min(2, len(times) - 1)])
    if times[early][-1] - times[0] > 0.01:
        carry = float(theilslopes(np.log(forwards[early][:100]), times[early][:100])[0])
    return float(forwards[0] * np.exp(-carry * times[0]))


def _spot(times: Floats, forwards: Floats, carry: float, spot: float | None, insisted: bool, notes: list[str]) -> float:
    implied = implied_spot(times, forwards, carry)
    if not spot:
        notes.append(f"The file has no spot; {implied:.6g} is the one that the forwards imply.")
        return implied
    excess = np.log(spot / implied) / times[0]
    if abs(excess) <= _YIELD_TOLERANCE * (1 if len(times) > 1 else 2.5):
        return spot
    if insisted:
        notes.append(
            f"The spot given, {spot:.6g}, was kept, but the forwards imply {implied:.6g}. The gap adds {excess:.0%} a "
            f"year to the yield up to the first expiry, which distorts early exercise; leave out {flag('spot')} to "
            "avoid that."
        )
        return spot
    notes.append(
        f"The file's spot, {spot:.6g}, disagrees with the forwards; the one they imply, {implied:.6g}, was used."
    )
    return implied
