"""Each expiry's forward and discount, and the spot, from the best source that there is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..black import Floats
from ..conventions.chain import QuoteChain
from ..errors import WARNING, QuoteError, flag
from ..settings import ReadSettings
from . import parity, smiles
from .known import Known, known_market
from .parity import Pairs
from .rates import USEFUL_ERROR, from_american, from_european
from .spot import early_carry, reconcile


def term_structure(
    quotes: pd.DataFrame, chain: QuoteChain, settings: ReadSettings, netted: bool, notes: list[str]
) -> tuple[pd.DataFrame, float]:
    """`forward` (NaN where nothing gives it) and `discount` by maturity, and the spot.

    `netted` prices have had an early-exercise premium taken out.
    """
    known = known_market(chain, settings)
    pairs = parity.pair_up(quotes) if chain.kind != "vols" else {}
    complete = known.spot and known.rates is not None and (known.yields is not None or known.dividends)
    # A chain of out-of-the-money options may have a pair here and there, which says little of the other expiries.
    few_pairs = 2 * len(pairs) < len(known.times) and len(quotes) > 10 * len(known.times)
    if chain.in_coin:
        forwards, rates, spot = _from_coin(known, pairs, notes)
    elif pairs and (not few_pairs if chain.kind == "spreads" else not complete):
        forwards, rates, spot = _from_parity(known, pairs, chain.style == "american", netted, notes)
    elif np.isfinite(known.forwards).any():
        forwards, rates, spot = _completed(known, known.forwards, known.rates, notes)
    elif chain.kind == "spreads":
        forwards, rates, spot = _from_smiles(known, quotes, chain.style == "american" and not netted, notes)
    else:
        forwards, rates, spot = _from_spot(known, notes)
    return pd.DataFrame({"forward": forwards, "discount": np.exp(-rates * known.times)}, index=known.times), spot


def _from_spot(known: Known, notes: list[str]) -> tuple[Floats, Floats, float]:
    if not known.spot:
        raise QuoteError(f"The file has no spot, and its quotes do not determine the forwards. Pass {flag('spot')}.")
    zeros = np.zeros_like(known.times)
    for name, given in (("rate", known.rates), ("dividend_yield", known.yields)):
        if given is None and not (known.dividends and name == "dividend_yield"):
            notes.append(f"The {name.replace('_', ' ')} is not given and was taken to be 0; pass {flag(name)}.")
    rates, yields = (zeros if given is None else given for given in (known.rates, known.yields))
    return known.spot * np.exp((rates - yields) * known.times) - known.paid(rates), rates, known.spot


def _completed(
    known: Known, forwards: Floats, rates: Floats | None, notes: list[str], carry: float | None = None
) -> tuple[Floats, Floats, float]:
    """Given some forwards, settle the rate, the spot and the other forwards."""
    times, have, paid = known.times, forwards > 0, known.paid(rates)
    forwards = forwards + paid  # with their dividends, they grow smoothly
    if not have.any():
        raise QuoteError(
            f"Put-call parity gives no positive forward. Check {flag('columns')}, and that the premiums are in the "
            "strike's currency and not in coin or per cent."
        )
    yields = np.zeros_like(times) if known.yields is None else known.yields
    if rates is None:
        slope = early_carry(times[have], forwards[have]) if np.ptp(times[have]) > 0.05 else None
        rates = np.zeros_like(times) if slope is None else np.maximum(slope + yields, 0.0)
        why = "" if not rates.any() else ", from the growth of the forwards"
        notes.append(
            f"The quotes do not determine the interest rate, which was taken to be {rates[0]:.2%}{why}; "
            f"pass {flag('rate')}."
        )
    elif known.yields is not None:
        notes.append("The dividend yield given was not needed: the forwards determine it.")
    carry = (rates - yields)[have][0] if carry is None else carry
    spot = reconcile(times[have], forwards[have], carry, known.spot, known.insisted, notes)
    if not have.all():
        notes.append(f"{np.sum(~have)} of the {len(times)} expiries give no forward; it comes from their neighbours.")
        growth = np.interp(times, np.append(0, times[have]), np.append(0, np.log(forwards[have] / spot)))
        reach = np.maximum(times / times[have][-1], 1)
        forwards = np.where(have, forwards, spot * np.exp(growth * np.where(reach <= 2, reach, np.nan)))
    return forwards - paid, rates, spot


def _from_coin(known: Known, pairs: dict[float, Pairs], notes: list[str]) -> tuple[Floats, Floats, float]:
    """Premiums in coin are fractions of the forward, so c - p = 1 - K / F. A coin earns nothing, so D = S / F."""
    forwards = known.forwards.copy()
    for i, time in enumerate(known.times):
        if np.isnan(forwards[i]) and time in pairs:
            near = pairs[time][np.argsort(np.abs(pairs[time].gap))[:5]]
            forwards[i] = np.median(near.strike / (1 - near.gap))
    forwards, _, spot = _completed(replace(known, yields=None), forwards, np.zeros_like(forwards), notes)
    if known.rates is not None:
        notes.append("Premiums in coin were multiplied by the discounted forward.")
        return forwards, known.rates, spot
    notes.append(
        "Premiums in coin were multiplied by the spot, and the forwards' growth was taken as the interest rate."
    )
    return forwards, np.log(forwards / spot) / known.times, spot


def _contradicts(pairs: Pairs, discount: float, implied: float, stated: float) -> bool:
    """Whether a forward of the file's is further from parity's than spreads and scatter can explain."""
    near = pairs.nearest(6)
    scatter = np.median(np.abs(near.strike + near.gap / discount - implied))
    return not pairs.is_thin and abs(stated - implied) > max(0.002 * implied, 2 * np.median(near.noise), 5 * scatter)


def _from_parity(
    known: Known, pairs: dict[float, Pairs], is_american: bool, netted: bool, notes: list[str]
) -> tuple[Floats, Floats, float]:
    times, forwards = known.times, known.forwards.copy()
    rates, pairs, carry = (
        from_american(known, pairs, netted, notes) if is_american else from_european(known, pairs, notes)
    )
    count, stale, wrong = 6 if is_american or rates is None else 20, 0, []
    for i, time in enumerate(times):
        if time in pairs:
            discount = 1.0 if rates is None else np.exp(-rates[i] * time)
            kept = parity.fresh(pairs[time], discount, count)
            implied = parity.forward(kept, discount, count)
            if np.isnan(forwards[i]):
                forwards[i], stale = implied, stale + (kept is not pairs[time])
            elif _contradicts(kept, discount, implied, forwards[i]):
                wrong.append(abs(forwards[i] / implied - 1))
                forwards[i] = implied
    if stale:
        notes.append(f"At {stale} of the expiries, stale pairs of calls and puts were left out of the forward.")
    if wrong:
        notes.append(
            f"{WARNING}At {len(wrong)} of the expiries the file's forward disagrees with put-call parity, by up to "
            f"{max(wrong):.2%}; parity's was used."
        )
    thin = np.array([time not in pairs or pairs[time].is_thin for time in times]) & np.isnan(known.forwards)
    if (solid := ~thin & (forwards > 0)).any():  # The neighbours check the thin expiries.
        paid = known.paid(rates)
        between = np.exp(np.interp(times, times[solid], np.log((forwards + paid)[solid]), np.nan, np.nan)) - paid
        forwards[thin & (np.abs(forwards / between - 1) > 0.001 + 0.005 * np.sqrt(times))] = np.nan
    if np.isnan(known.forwards).any():
        unsure = thin & (forwards > 0) & ((times > times[solid].max()) if solid.any() else True)
        caveat = f" From {times[unsure][0]:.3g} years on, few pairs are near the money." if unsure.any() else ""
        notes.append(f"Forwards come from put-call parity.{caveat}")
    return _completed(known, forwards, rates, notes, carry)


def _from_smiles(
    known: Known, quotes: pd.DataFrame, has_premium: bool, notes: list[str]
) -> tuple[Floats, Floats, float]:
    times = known.times
    first = quotes[quotes["maturity"] == quotes["maturity"].min()]
    level = known.spot or max(smiles.rough_forward(first, 1.0), first["strike"].min())
    depth = (quotes["strike"] / level - 1) * np.where(quotes["is_call"], -1, 1)
    if has_premium:  # A put that is about to be exercised tells the spot, not the forward.
        quotes = quotes[quotes["is_call"] | (depth < 0.02)]
    # Out of the money, a lower discount factor looks just like a lower vol.
    if known.rates is None and (depth[quotes.index] > 0.05).mean() > 0.05:
        _, _, log_discounts, errors = smiles.fit_smiles(quotes, times, np.zeros_like(times), free_discount=True)
        pooled, error = parity.pooled_rates(times, -log_discounts / times, errors / times)
        if error < USEFUL_ERROR:
            known = replace(known, rates=pooled)
            notes.append(
                f"The interest rate, about {pooled[-1]:.1%}, was estimated from the shape of the smiles and is rough; "
                f"pass {flag('rate')}."
            )
    rates = np.zeros_like(times) if known.rates is None else known.rates
    drift = (rates - (0 if known.yields is None else known.yields)) * times
    drift += np.log1p(-known.paid(rates) * np.exp(-drift) / level)
    prior = np.array([np.log(level), 0.0])
    doubt = np.array([1.0, 0.05 if known.yields is None else 1e-9])
    guesses = None
    for _ in range(2):  # The second round starts every expiry from the consensus of the first.
        logs, errors = smiles.fit_smiles(quotes, times, rates, guesses)[:2]
        line, line_errors = smiles.trend(times, logs - drift, errors, prior, doubt)
        guesses = np.exp(line[0] - line[1] * times + drift)
    agrees = known.spot and abs(line[0] - prior[0]) < 3 * line_errors[0] + 5e-4
    if agrees:
        line, line_errors = smiles.trend(times, logs - drift, errors, prior, doubt * [1e-9, 1])
    if line_errors[0] > 0.003 or (agrees and (known.yields is not None or line_errors[1] > USEFUL_ERROR)):
        notes.append("Too few strikes have both a call and a put, so the forwards rest on the spot.")
        return _from_spot(known, notes)
    notes.append(
        "Too few strikes have both a call and a put, so the forwards are those that give smooth smiles. "
        "Beyond a year they can be off by a per cent or more."
    )
    smooth = line[0] - line[1] * times + drift
    own = (
        (known.yields is None)
        * (np.abs(logs - smooth) < 0.003 + 0.02 * times)
        / (1 + (errors / (2e-4 + 1e-3 * times)) ** 4)
    )
    return _completed(replace(known, yields=None), np.exp(smooth + own * (logs - smooth)), known.rates, notes)
