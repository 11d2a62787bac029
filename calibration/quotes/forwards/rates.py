"""Interest rates from the slopes of put-call parity, and the pairs that are left once early exercise is taken out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..black import Floats
from ..errors import WARNING, flag
from . import american, parity
from .known import Known
from .parity import Pairs

# A rate or a yield that the quotes give less surely than this is noise.
USEFUL_ERROR = 0.015


class Reading(NamedTuple):
    """`rates` is None if nothing gives them. `carry` is the first forward's growth, if only the premiums show it."""

    rates: Floats | None
    pairs: dict[float, Pairs]
    carry: float | None = None


def from_european(known: Known, pairs: dict[float, Pairs], notes: list[str]) -> Reading:
    return Reading(_chosen(known, pairs, 0.0, False, notes), pairs)


def from_american(known: Known, pairs: dict[float, Pairs], netted: bool, notes: list[str]) -> Reading:
    """`netted` pairs keep the premiums that they have."""
    raw = {
        time: american.thinned(replace(own, call=own.call + own.call_premium, put=own.put + own.put_premium))
        for time, own in pairs.items()
    }
    flat, carry = None, None
    if len(raw) == 1 and not (known.spot or known.rate_insisted or known.yields is not None):
        flat, carry = american.rate_and_carry(raw)
    stated = 0.0 if known.rates is None else known.rates[0] - (0.0 if known.yields is None else known.yields[0])
    spot = american.rough_spot(raw, known.spot, stated if carry is None else carry)

    def net(rates: Floats) -> dict[float, Pairs]:
        return pairs if netted else american.european(raw, dict(zip(known.times, rates, strict=True)), spot)

    if not netted:
        notes.append("Put-call parity allows for a Black-Scholes early-exercise premium; the prices include it.")
    if not known.rate_insisted and (flat := flat or american.flat_rate(raw, spot)).is_clear:
        at_flat = net(np.full_like(known.times, flat.rate))
        rates = _chosen(known, at_flat, flat.rate, True, notes)
        if rates is None or rates is not known.rates:
            return Reading(rates, at_flat, None if rates is None else carry)
    return Reading(known.rates, net(np.zeros_like(known.times) if known.rates is None else known.rates))


def _chosen(
    known: Known, pairs: dict[float, Pairs], start: float, is_american: bool, notes: list[str]
) -> Floats | None:
    """The user's rates, else the file's unless parity contradicts them, else parity's, which lie near `start`."""
    times, stated = known.times, known.rates
    if known.rate_insisted:
        return stated
    own = np.array([parity.own_rate(pairs[time], time) if time in pairs else (0.0, np.inf) for time in times])
    # What is left of a premium is not noise: it leans one way, and most where dividends are discrete.
    scale, doubt, stiffness, tolerance = (3, 0.005, 9, 0.03) if is_american else (1, 1, 1, 0.01)
    shifts, error = parity.pooled_rates(times, own[:, 0] - start, scale * own[:, 1], doubt, stiffness)
    rates = start + shifts
    if error >= USEFUL_ERROR or (stated is not None and np.abs(rates - stated).min() < tolerance + 3 * error):
        return stated
    if stated is not None:
        notes.append(f"{WARNING}The file's interest rate, {stated[-1]:.2%}, disagrees with its prices.")
    rough_note = " American quotes give them only to a point or two." if is_american else ""
    notes.append(
        f"Discount factors come from put-call parity, pooled across expiries: zero rates of {rates[0]:.2%} at "
        f"the first and {rates[-1]:.2%} at the last.{rough_note} Pass {flag('rate')} to set them."
    )
    return rates
