"""Where each parameter is searched for, and where the search starts."""

import math
from typing import NamedTuple

import fstjax as fst

from ...quotes.black import Floats
from .layout import Slot


class Scales(NamedTuple):
    """A surface's typical vol and maturity, which make the starts suit a week of NIFTY as well as years of SPX."""

    vol: float
    time: float


class SearchRange(NamedTuple):
    """The search stays in [`lower`, `upper`] and starts in `starts`. It moves in asinh(value / `unit`)."""

    lower: float
    upper: float
    unit: float
    starts: tuple[float, float]


def _known(scales: Scales) -> dict[type, dict[str, SearchRange]]:
    """The limits are far from any market, yet inside the range where prices are accurate."""
    vol, time = scales
    move = vol * math.sqrt(time)
    sigma = SearchRange(0.01, 5.0, 0.02, (0.3 * vol, 1.3 * vol))
    intensity = SearchRange(0.0, 500.0, 0.02, (0.03 / time, 2 / time))
    normal_jumps = {
        "intensity": intensity,
        "jump_mean": SearchRange(-3.0, 2.0, 0.1, (-2.5 * move, 0.7 * move)),
        "jump_std": SearchRange(0.002, 3.0, 0.02, (0.2 * move, 2 * move)),
    }
    upward = SearchRange(1.05, 1000.0, 1.0, (1 + 1 / move, 1 + 8 / move))
    downward = SearchRange(0.02, 1000.0, 0.1, (0.4 / move, 4 / move))
    variance = SearchRange(1e-4, 25.0, 1e-3, (0.3 * vol**2, 2 * vol**2))
    heston = {
        "v0": variance,
        "kappa": SearchRange(1e-3, 300.0, 0.1, (0.2 / time, 4 / time)),
        "theta": variance,
        "xi": SearchRange(0.0, 50.0, 0.1, (0.5 * vol / math.sqrt(time), 4 * vol / math.sqrt(time))),
        "rho": SearchRange(-0.999, 0.999, 0.5, (-0.9, 0.2)),
    }
    return {
        fst.BlackScholes: {"sigma": sigma},
        fst.Merton: {"sigma": sigma, **normal_jumps},
        fst.Kou: {
            "sigma": sigma,
            "intensity": intensity,
            "p_up": SearchRange(0.0, 1.0, 0.2, (0.05, 0.8)),
            "eta_up": upward,
            "eta_down": downward,
        },
        fst.VarianceGamma: {
            "sigma": sigma,
            "theta": SearchRange(-20.0, 20.0, 0.1, (-2 * move / time, 0.3 * move / time)),
            "nu": SearchRange(1e-4, 20.0, 1e-3, (0.1 * time, 2 * time)),
        },
        fst.NIG: {
            "alpha": SearchRange(0.55, 1000.0, 1.0, (1 + 0.7 / move, 1 + 5 / move)),
            "beta": SearchRange(-1000.0, 1000.0, 1.0, (-3 / move, 0.3 / move)),
            "delta": SearchRange(1e-3, 50.0, 0.01, (0.4 * move / time, 2 * move / time)),
        },
        fst.CGMY: {
            "C": SearchRange(1e-5, 1000.0, 1e-4, (0.02 * move / time, 3 * move / time)),
            "G": downward._replace(lower=0.01, starts=(0.1 / move, 2 / move)),
            "M": upward,
            "Y": SearchRange(-1.0, 1.95, 1.0, (0.1, 1.5)),
            "sigma": sigma._replace(lower=0.0, starts=(0.1 * vol, 0.7 * vol)),
        },
        fst.Heston: heston,
        fst.Bates: {**heston, **normal_jumps},
        fst.MeanReverting: {"speed": SearchRange(0.0, 1000.0, 0.1, (0.2 / time, 5 / time))},
        fst.DatedJump: {
            "probabilities": SearchRange(0.02, 0.98, 0.5, (0.3, 0.7)),
            "means": SearchRange(-1.0, 1.0, 0.02, (0.01, 0.05)),
            "stds": SearchRange(0.002, 1.0, 0.02, (0.01, 0.05)),
        },
        fst.RegimeSwitching: {
            "generator": SearchRange(0.0, 300.0, 0.05, (0.1 / time, 4 / time)),
            "initial": SearchRange(0.0, 1.0, 0.5, (0.0, 1.0)),
            "switch_jumps": SearchRange(-1.5, 1.5, 0.05, (-1.2 * move, 0.6 * move)),
        },
    }


def _is_declared(slot: Slot) -> bool:
    return issubclass(slot.owner, fst.Model) and slot.field in slot.owner.ranges()


def is_weight(slot: Slot, array: Floats) -> bool:
    """Whether it is like a network's weight: in an `array` with no declared range, other than a model's own rates."""
    is_rate = issubclass(slot.owner, fst.Model) and len(slot.entry) == 1 and array.min() > 0
    return bool(slot.entry) and not _is_declared(slot) and not is_rate


def keeps_its_sign(slot: Slot, value: float, array: Floats) -> bool:
    """With no declared range, a positive number may be a rate or a variance, which must not turn negative."""
    return value > 0 and not _is_declared(slot) and not is_weight(slot, array)


def search_for(slot: Slot, scales: Scales, value: float | None, array: Floats) -> SearchRange:
    """The search for one parameter. It holds any `value` that the user starts from, which is an entry of `array`."""
    fields = next((fields for kind, fields in _known(scales).items() if issubclass(slot.owner, kind)), {})
    search = fields.get(slot.field) or _unknown(slot, scales, value, array)
    lowest, highest = valid_ends(slot)
    lower, upper = max(search.lower, lowest), min(search.upper, highest)
    if value is not None:
        lower, upper = min(lower, value), max(upper, value)
    return search._replace(lower=lower, upper=upper)


def valid_ends(slot: Slot) -> tuple[float, float]:
    """The valid range as a closed interval."""
    lower, upper, closed = slot.valid
    margin = 0.0 if closed else 1e-6
    return lower + margin, upper - margin


def _unknown(slot: Slot, scales: Scales, value: float | None, array: Floats) -> SearchRange:
    """A field of a user's own model, of which only the valid range and perhaps one value are known."""
    lower, upper = valid_ends(slot)
    if value is not None and is_weight(slot, array):
        size = float(abs(array).max()) or 1.0
        return SearchRange(-1e6, 1e6, size, (value - size / 2, value + size / 2))
    if value:
        near = sorted((value / 2, value * 2))
        lower = 1e-6 * value if keeps_its_sign(slot, value, array) else lower
        return SearchRange(max(lower, -1e6), min(upper, 1e6), abs(value) / 4, (near[0], near[1]))
    if slot.field == "sigma":
        starts = (0.3 * scales.vol, 1.3 * scales.vol)
    elif math.isfinite(upper - lower):
        starts = (0.95 * lower + 0.05 * upper, 0.05 * lower + 0.95 * upper)
    elif math.isfinite(lower):
        starts = (lower + 0.02, lower + 20)
    else:
        starts = (upper - 2, upper - 0.02) if math.isfinite(upper) else (-0.5, 0.5)
    return SearchRange(max(lower, -1e6), min(upper, 1e6), 0.05, starts)
